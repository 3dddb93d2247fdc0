package node

import (
	"crypto/tls"
	"log/slog"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// Config configures [Start]. Most fields are the flags of tollgate serve, and errors call them by those names.
type Config struct {
	Stores
	Catalog *catalog.Catalog // the one it starts with

	Listen, AdminListen string
	TLS                 *tls.Config // for customers; nil for plain HTTP
	MaxConnections      int         // 0 for the proxy's default
	AdminToken          string      // by default one is made, and kept in the data directory

	JournalLimit  int64 // 0 for the journal's default
	SegmentSize   int   // likewise
	PassUncounted bool  // serve on, uncounted, while the journal is full

	StripeKey, StripeURL string        // without a key nothing is billed
	StripeSecrets        []string      // of the webhook endpoint
	ReportEvery          time.Duration // 0 reports overage only when asked, or when a period ends

	WebhookSecret string // signs notices
	Mail          notice.MailConfig

	KeepEvents, KeepMinuteRollups, KeepHourRollups time.Duration // 0 is for ever
	DrainDelay, DrainTimeout                       time.Duration

	Version string
	Now     func() time.Time     // time.Now by default
	Log     *slog.Logger         // slog.Default by default
	Metrics *prometheus.Registry // a new one by default
	Hooks   Hooks
}

// Hooks let a test step in between the parts. Each is optional.
type Hooks struct {
	Store    func(meter.Store) meter.Store   // wraps the store
	Control  func(http.Handler) http.Handler // wraps the control API
	Follower func(*follow.Follower)          // adds observers, before it runs
}
