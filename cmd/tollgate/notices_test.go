package main

import (
	"crypto/tls"
	"encoding/pem"
	"io"
	"net"
	"net/http/httptest"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/emersion/go-smtp"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// An inbox is an SMTP session that passes on each mail.
type inbox chan string

func (inbox) Reset()                               {}
func (inbox) Logout() error                        { return nil }
func (inbox) Mail(string, *smtp.MailOptions) error { return nil }
func (inbox) Rcpt(string, *smtp.RcptOptions) error { return nil }

func (in inbox) Data(r io.Reader) error {
	text, err := io.ReadAll(r)
	in <- string(text)
	return err
}

func TestANodeMailsOverBothKindsOfTLS(t *testing.T) {
	lender := httptest.NewTLSServer(nil) // of a certificate for 127.0.0.1
	lender.Close()
	roots := filepath.Join(t.TempDir(), "roots.pem")
	Check(t, os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw}), 0o600))
	t.Setenv("SSL_CERT_FILE", roots)

	for _, scheme := range []string{"smtp", "smtps"} {
		mails := make(inbox, 10)
		server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return mails, nil }))
		server.TLSConfig = &tls.Config{Certificates: lender.TLS.Certificates}
		listener := Must(net.Listen("tcp", "127.0.0.1:0"))(t)
		if scheme == "smtps" {
			listener = tls.NewListener(listener, server.TLSConfig)
		}
		go func() { _ = server.Serve(listener) }() // it ends when the listener is closed
		t.Cleanup(func() { Check(t, listener.Close()) })

		n := newDeployment(t, embedded, succeed).serve("--smtp", scheme+"://"+listener.Addr().String(), "--mail-from", "billing@example.com")
		key := n.signUp("tiny")
		ask[struct{}](n, "PUT /v1/orgs/acme/contacts", `{"contacts": [{"email": "ana@acme.example", "role": "owner"}]}`)
		n.calls(3, key)
		Eventually(t, "a mail has come over "+scheme, func() bool { return len(mails) > 0 })
		Contains(t, <-mails, "To: <ana@acme.example>", "Subject: acme has used 100% of its api_requests")
	}
}

func TestAReloadRefusesAWebhookThatCannotBeSigned(t *testing.T) {
	n := newDeployment(t, embedded, succeed).serve()
	n.editCatalog("plans:", "notices: {webhook: 'http://127.0.0.1:1'}\nplans:")
	Check(t, n.Signal(syscall.SIGHUP))
	n.awaitLog("no secret to sign with")
}
