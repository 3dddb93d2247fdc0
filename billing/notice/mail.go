package notice

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/mail"
	"net/url"
	"strings"

	gomail "github.com/wneessen/go-mail"

	"github.com/tollgate-gw/tollgate/meter"
)

// MailConfig says how mail is sent. Without a URL none is.
type MailConfig struct {
	// URL is smtp://USER@HOST:587, which requires STARTTLS; smtps://USER@HOST:465;
	// or smtp://HOST:25?tls=off for a relay nearby. The user is optional.
	URL      string
	Password string
	From     string // an address, with or without a name
	// Templates is a folder whose TYPE.txt files replace the built-in ones.
	Templates string
}

// A mailer sends each message to each contact on a connection of its own.
type mailer struct {
	host, address string
	implicitTLS   bool
	options       []gomail.Option
	from          *mail.Address
	templates     templates
}

// newMailer returns nil, which sends nothing, without a URL.
func newMailer(cfg MailConfig) (m *mailer, err error) {
	if cfg.URL == "" {
		if cfg.From != "" || cfg.Templates != "" {
			return nil, errors.New("--mail-from and --mail-templates need --smtp, the server that mail goes through")
		}
		return nil, nil
	}
	m = &mailer{}
	if m.from, err = mail.ParseAddress(cfg.From); err != nil {
		return nil, fmt.Errorf(`--mail-from is %q; --smtp needs a sender, such as "Example <billing@example.com>"`, cfg.From)
	}
	if err := m.readURL(cfg.URL, cfg.Password); err != nil {
		return nil, fmt.Errorf("--smtp: %w", err)
	}
	m.templates, err = loadTemplates(cfg.Templates)
	return m, err
}

func (m *mailer) readURL(text, password string) error {
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || len(u.Path) > 1 {
		u = &url.URL{}
	}
	port, policy := "587", gomail.TLSMandatory
	switch u.Scheme + "?" + u.RawQuery {
	case "smtp?":
	case "smtps?":
		port, policy, m.implicitTLS = "465", gomail.NoTLS, true
	case "smtp?tls=off":
		port, policy = "25", gomail.NoTLS
	default:
		return errors.New("write smtp://USER@HOST:587 for STARTTLS, smtps://USER@HOST:465 for TLS, or smtp://HOST:25?tls=off")
	}
	m.host, m.address = u.Hostname(), net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port))
	m.options = []gomail.Option{gomail.WithTLSPolicy(policy), gomail.WithoutNoop(), gomail.WithoutRset()}
	switch _, inURL := u.User.Password(); {
	case inURL:
		return errors.New("it holds a password; set TOLLGATE_SMTP_PASSWORD instead")
	case (u.User.Username() == "") != (password == ""):
		return errors.New("a user in it and TOLLGATE_SMTP_PASSWORD go together: give both or neither")
	case password != "":
		// Neither of these sends a password in the clear, but to this host.
		m.options = append(m.options, gomail.WithOpportunisticSMTPAuth(gomail.SMTPAuthPlain, gomail.SMTPAuthLogin),
			gomail.WithUsername(u.User.Username()), gomail.WithPassword(password))
	}
	return nil
}

func (m *mailer) send(ctx context.Context, message *Message, to meter.Contact) error {
	if m == nil {
		return errors.New("this node has no --smtp")
	}
	composed, err := m.compose(message, to)
	if err != nil {
		return err
	}
	dial := func(context.Context, string, string) (net.Conn, error) { return m.dial(ctx) }
	client, err := gomail.NewClient(m.host, append([]gomail.Option{gomail.WithDialContextFunc(dial)}, m.options...)...)
	if err != nil {
		return err
	}
	err = client.DialAndSendWithContext(ctx, composed)
	refusal, _ := errors.AsType[*gomail.SendError](err)
	switch {
	case composed.IsDelivered(): // however the goodbye went
		return nil
	case refusal != nil && refusal.Reason == gomail.ErrSMTPRcptTo && refusal.ErrorCode() >= 500:
		return fmt.Errorf("%w: %w", errRefused, refusal)
	}
	return err
}

// dial closes the connection when ctx ends. The library heeds a context only
// while it connects, and leaves the connection open after some failures.
func (m *mailer) dial(ctx context.Context) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", m.address)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() }) // it may be closed already
	if m.implicitTLS {
		return tls.Client(conn, &tls.Config{ServerName: m.host}), nil
	}
	return conn, nil
}

func (m *mailer) compose(message *Message, to meter.Contact) (*gomail.Msg, error) {
	subject, body, err := m.templates[message.Type].render(letter{message.Data, to.Name, to.Role})
	if err != nil {
		return nil, err
	}
	composed := gomail.NewMsg(gomail.WithNoDefaultUserAgent())
	composed.FromMailAddress(m.from)
	composed.ToMailAddress(&mail.Address{Name: headerText(to.Name), Address: to.Email})
	composed.Subject(headerText(subject))
	composed.SetDateWithValue(message.Timestamp)
	// The same on a second attempt, so that a mailbox can drop the copy.
	domain := m.from.Address[strings.LastIndexByte(m.from.Address, '@'):]
	composed.SetMessageIDWithValue(idOf(message.ID, to.Email) + domain)
	composed.SetGenHeader("Auto-Submitted", "auto-generated")
	composed.SetBodyString(gomail.TypeTextPlain, body)
	return composed, nil
}

// headerText is one line. An invisible joiner keeps a reader from decoding
// what only looks like an encoded word.
func headerText(text string) string {
	return strings.ReplaceAll(strings.Join(strings.Fields(text), " "), "=?", "=\u2060?")
}
