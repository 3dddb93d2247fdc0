package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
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
	DataDir     string `help:"This node's journal, and in embedded mode the database too." default:"tollgate-data"`

	MaxConnections int `help:"How many connections --listen keeps open." default:"10000"`

	JournalLimit byteSize `help:"How large the journal may grow while the ledger is away." default:"4GiB" placeholder:"SIZE"`
	JournalFull  string   `help:"What charged requests get while it or the disk is full: refuse (503), or pass (uncounted, and never billed)." enum:"refuse,pass" default:"refuse"`

	Redis      string `help:"A fleet's Redis: redis://host:6379/0. Without it and --clickhouse, one node runs on SQLite." placeholder:"URL"`
	Clickhouse string `help:"A fleet's ClickHouse: clickhouse://host:9000/db or http://host:8123/db." placeholder:"URL"`

	StripeURL   string        `help:"Another Stripe base address, for a stand-in." placeholder:"URL"`
	ReportEvery time.Duration `help:"How often overage goes to Stripe." default:"5m"`

	KeepEvents  uint16 `help:"For how many days raw events are kept at least; 0 is for ever." default:"0" placeholder:"DAYS"`
	KeepMinutes uint16 `help:"The same for rollups by minute." default:"0" placeholder:"DAYS"`
	KeepHours   uint16 `help:"The same for rollups by hour." default:"0" placeholder:"DAYS"`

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
	case c.DrainDelay < 0 || c.DrainTimeout < 0:
		return errors.New("--drain-delay and --drain-timeout must not be negative")
	case c.DataDir == "":
		return errors.New("--data-dir must name a directory")
	}
	for flag, addr := range map[string]string{"--listen": c.Listen, "--admin-listen": c.AdminListen} {
		if _, _, err := net.SplitHostPort(addr); err != nil {
			return fmt.Errorf("%s %q is not an address; write HOST:PORT or :PORT", flag, addr)
		}
	}
	if u, err := url.Parse(c.StripeURL); c.StripeURL != "" && (err != nil || u.Host == "" || (u.Scheme != "http" && u.Scheme != "https")) {
		return errors.New("--stripe-url must be an http or https address, such as http://127.0.0.1:12111")
	}
	return checkStorePair(c.Redis, c.Clickhouse)
}

func checkStorePair(redis, clickHouse string) error {
	if (redis == "") != (clickHouse == "") {
		return errors.New("--redis and --clickhouse go together: give both for a fleet, or neither for one node on SQLite")
	}
	return nil
}

func (c *serveCommand) passUncounted() bool { return c.JournalFull == "pass" }

func (c *serveCommand) Run(ctx context.Context) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP) // before start-up, which SIGHUP would otherwise end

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

	n, err := startNode(ctx, c, cat, secrets, systemClock, log)
	if err != nil {
		return err
	}
	for {
		select {
		case <-hangups:
			_ = meter.Guard(log, func() error { n.reload(ctx); return nil }) // it has been logged
		case err := <-n.failed:
			return errors.Join(err, n.stop())
		case <-ctx.Done():
			return n.stop()
		}
	}
}
