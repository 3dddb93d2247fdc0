package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/gateway/node"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// The drills' build replaces these two.
var (
	systemClock clock = time.Now
	segmentSize int   // of the journal; 0 for its default
)

type serveCommand struct {
	Config      string `help:"The catalog. SIGHUP reloads it." default:"tollgate.yaml"`
	Listen      string `help:"Where customer traffic arrives." default:":8080"`
	AdminListen string `help:"Where the control API and metrics are served." default:"127.0.0.1:8081"`
	stores

	MaxConnections int `help:"How many connections --listen keeps open." default:"10000"`

	JournalLimit byteSize `help:"How large the journal may grow while the ledger is away." default:"4GiB"`
	JournalFull  string   `help:"What charged requests get while it or the disk is full: refuse (503), or pass (uncounted, and never billed)." enum:"refuse,pass" default:"refuse"`

	stripeAddress
	ReportEvery time.Duration `help:"How often overage goes to Stripe." default:"5m"`

	KeepEvents        time.Duration `help:"How long raw events are kept at least, such as 90d; 0 is for ever." default:"0"`
	KeepMinuteRollups time.Duration `help:"The same for rollups by minute." default:"0"`
	KeepHourRollups   time.Duration `help:"The same for rollups by hour." default:"0"`

	SMTP          string `name:"smtp" help:"The server that notices are mailed through: smtp://USER@HOST:587, smtps://USER@HOST:465 or smtp://HOST:25?tls=off." placeholder:"URL"`
	MailFrom      string `help:"The sender of that mail." placeholder:"ADDRESS"`
	MailTemplates string `help:"A folder of TYPE.txt files that replace the built-in mail." placeholder:"DIR"`

	TLSCert string `name:"tls-cert" help:"A PEM certificate chain, to serve customers over TLS. SIGHUP reloads it." placeholder:"FILE"`
	TLSKey  string `name:"tls-key" help:"The PEM key of --tls-cert." placeholder:"FILE"`

	DrainDelay   time.Duration `help:"After SIGTERM, how long to keep accepting while /readyz fails, for a load balancer to notice." default:"0s"`
	DrainTimeout time.Duration `help:"How long then to wait for requests and streams before cutting them off." default:"25s"`

	LogLevel  string `help:"One of: ${enum}." enum:"debug,info,warn,error" default:"info"`
	LogFormat string `help:"One of: ${enum}." enum:"text,json" default:"text"`
}

func (c *serveCommand) Help() string {
	return `Secrets come from the environment, or from the file that NAME_FILE points to:

  TOLLGATE_ADMIN_TOKEN     opens the control API; by default one is made and kept in the data directory
  TOLLGATE_WEBHOOK_SECRET  signs what is sent to the catalog's notices.webhook
  TOLLGATE_SMTP_PASSWORD   goes with the user in --smtp
  STRIPE_WEBHOOK_SECRET    checks the webhooks that Stripe sends
  STRIPE_SECRET_KEY        without it everything but Stripe works`
}

// Validate is called by the flag parser.
func (c *serveCommand) Validate() error {
	switch {
	case c.MaxConnections < 1:
		return errors.New("--max-connections must be at least 1")
	case c.JournalLimit < rollup.MinJournalLimit:
		return errors.New("--journal-limit must be at least 1MiB; write it with its unit, such as 4GiB")
	case (c.TLSCert == "") != (c.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key go together: give both, or neither for plain HTTP")
	case c.ReportEvery <= 0:
		return errors.New("--report-every must be longer than 0, such as 5m")
	case slices.ContainsFunc([]time.Duration{c.KeepEvents, c.KeepMinuteRollups, c.KeepHourRollups}, func(d time.Duration) bool { return d > 0 && d < oneDay }):
		return errors.New("a --keep flag takes at least 1d, or 0 for ever; m is minutes, so write a year as 365d")
	}
	for flag, addr := range map[string]string{"--listen": c.Listen, "--admin-listen": c.AdminListen} {
		if _, _, err := net.SplitHostPort(addr); err != nil {
			return fmt.Errorf("%s %q is not an address; write HOST:PORT or :PORT", flag, addr)
		}
	}
	return cmp.Or(c.stripeAddress.Validate(), c.stores.Validate())
}

func (c *serveCommand) noticeConfig(s secrets) notice.Config {
	return notice.Config{
		WebhookSecret: s.webhookSecret,
		Mail:          notice.MailConfig{URL: c.SMTP, Password: s.smtpPassword, From: c.MailFrom, Templates: c.MailTemplates},
	}
}

func (c *serveCommand) nodeConfig(s secrets) node.Config {
	return node.Config{
		Stores: c.where(), Listen: c.Listen, AdminListen: c.AdminListen, MaxConnections: c.MaxConnections, AdminToken: s.adminToken,
		JournalLimit: int64(c.JournalLimit), SegmentSize: segmentSize, PassUncounted: c.JournalFull == "pass",
		StripeKey: s.stripeKey, StripeURL: c.StripeURL, StripeSecrets: s.stripeSecrets, ReportEvery: c.ReportEvery,
		WebhookSecret: s.webhookSecret, Mail: c.noticeConfig(s).Mail,
		KeepEvents: c.KeepEvents, KeepMinuteRollups: c.KeepMinuteRollups, KeepHourRollups: c.KeepHourRollups,
		DrainDelay: c.DrainDelay, DrainTimeout: c.DrainTimeout,
		Version: buildVersion(), Now: systemClock, Metrics: processMetrics(),
	}
}

func (c *serveCommand) Run(ctx context.Context) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP) // before start-up, which SIGHUP would otherwise end

	ensureTwoThreads()
	go paceCollector(ctx)

	cat, err := loadCatalog(c.Config)
	if err != nil {
		return err
	}
	secrets, err := readSecrets()
	if err != nil {
		return err
	}
	log, flushLog := newLog(c.LogFormat, c.LogLevel)
	defer flushLog()
	slog.SetDefault(log)

	cert := &certificate{certFile: c.TLSCert, keyFile: c.TLSKey}
	pair, err := cert.read()
	if err != nil {
		return err
	}
	cert.current.Store(pair)
	cfg := c.nodeConfig(secrets)
	cfg.Catalog, cfg.TLS, cfg.Log = cat, cert.config(), log
	n, err := node.Start(ctx, cfg)
	if err != nil {
		return err
	}
	for {
		select {
		case <-hangups:
			_ = meter.Guard(log, func() error { c.reload(ctx, n, cert, log); return nil }) // it has been logged
		case err := <-n.Failed():
			return errors.Join(err, n.Stop())
		case <-ctx.Done():
			return n.Stop()
		}
	}
}

// reload applies the catalog and the certificate together, or neither.
func (c *serveCommand) reload(ctx context.Context, n *node.Node, cert *certificate, log *slog.Logger) {
	pair, certErr := cert.read()
	err := n.Reload(ctx, func() (*catalog.Catalog, error) {
		cat, err := catalog.Load(c.Config)
		return cat, errors.Join(err, certErr)
	})
	for _, mistake := range errorLines(err) {
		log.Error("reload refused; the old catalog stays in force", "error", mistake)
	}
	if err == nil {
		cert.current.Store(pair)
		log.Info("catalog reloaded", "file", c.Config)
	}
}
