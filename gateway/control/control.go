// Package control serves the operator's listener: the control API with its
// OpenAPI document, the console, health checks and metrics.
package control

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/tollgate-gw/tollgate/billing"
	records "github.com/tollgate-gw/tollgate/billing/finance"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/billing/reconcile"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/gateway"
	"github.com/tollgate-gw/tollgate/gateway/internal/console"
	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// Config configures [NewHandler].
type Config struct {
	Token       string // the admin token; required
	Engine      *meter.Engine
	Store       meter.Store // optional: the engine's, so that /readyz can say why a repair of it is stuck
	Ledger      rollup.Ledger
	Journal     *rollup.Journal
	Traffic     *rollup.Traffic // optional: journaled before its figures are read
	Shipper     *rollup.Shipper
	Stripe      *billing.Stripe       // nil without a Stripe key
	Reporter    *billing.Reporter     // nil without a Stripe key
	Follower    *follow.Follower      // nil without a Stripe key
	Reconciler  *reconcile.Reconciler // nil without a Stripe key
	Shop        *shop.Shop            // goes with Follower
	Notifier    *notice.Notifier
	Finance     *records.Records // nil without a Stripe key
	Draining    func() bool
	FlushShadow func(context.Context) error // optional: stores this node's shadow counts before they are read
	Metrics     prometheus.Gatherer
	Version     string
	Now         func() time.Time
	Log         *slog.Logger

	PassUncounted bool // the proxy serves on with a full journal, so the node stays ready

	Explain func(context.Context, gateway.Question) (gateway.Explanation, error) // the proxy's
}

type server struct {
	Config
	mux        *http.ServeMux
	api        huma.API
	operations map[string]operation // by pattern
	section    string               // of the OpenAPI document, for the calls being added

	adminHash [sha256.Size]byte
	tokens    *tokenRegistry
	passKey   atomic.Pointer[passKey]

	largeIngests *semaphore.Weighted
	warnedMeters sync.Map // whose events' unread numbers have been logged
}

// A Handler serves the control listener.
type Handler struct {
	http.Handler
	// Pages serves the customer's page, which belongs on the other listener.
	Pages http.Handler
}

// NewHandler returns the handler of the control listener.
func NewHandler(cfg Config) (*Handler, error) {
	if cfg.Token == "" {
		return nil, errors.New("the control API needs a token")
	}
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	s := &server{
		Config: cfg, mux: http.NewServeMux(), operations: map[string]operation{}, adminHash: sha256.Sum256([]byte(cfg.Token)),
		tokens: &tokenRegistry{documents: cfg.Engine.Documents(), now: cfg.Now}, largeIngests: semaphore.NewWeighted(maxLargeIngests),
	}
	s.api = humago.New(s.mux, s.apiConfig())
	s.addSection("Orgs", s.addOrgRoutes, s.addKeyRoutes, s.addLifecycleRoutes, s.addExtraRoutes, s.addGrantRoutes, s.addExplanationRoutes)
	s.addSection("Metering", s.addConsumeRoutes, s.addHeldRoutes, s.addHoldingRoutes, s.addIngestRoutes)
	s.addSection("Usage", s.addUsageRoutes, s.addRawEventRoutes, s.addShadowRoutes)
	s.addSection("Notices", s.addContactRoutes, s.addNoticeRoutes)
	s.addSection("Billing", s.addBillingRoutes, s.addStripeRoutes, s.addReconciliationRoutes)
	s.addSection("Self-service", s.addShopRoutes)
	s.addSection("Finance", s.addFinanceRoutes)
	s.addSection("Access", s.addTokenRoutes, s.addLinkRoutes)
	s.addSection("Node", s.addHealthRoutes, s.addNodeRoutes, s.addOpenAPIRoute, s.addProfileRoute)
	pages := console.New(console.Config{Gate: gate{s}, Engine: cfg.Engine, Metrics: cfg.Metrics, Now: cfg.Now, Log: cfg.Log})
	return &Handler{pages.Staff(http.HandlerFunc(s.guard)), pages.Customers()}, nil
}

func isOpen(path string) bool {
	return path == "/healthz" || path == "/readyz" || path == "/metrics" || path == "/openapi.json"
}

// guard asks for a token on every path but the few that are open.
func (s *server) guard(w http.ResponseWriter, r *http.Request) {
	if isOpen(r.URL.EscapedPath()) {
		s.serveAs(caller{}, w, r)
		return
	}
	c, refusal := s.identify(r)
	if refusal != nil {
		if refusal.Status == http.StatusUnauthorized {
			w.Header().Set("WWW-Authenticate", "Bearer")
		}
		writeProblem(w, refusal)
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	s.serveAs(c, w, r)
}

// serveAs serves only what [register] has added, so no route can lack a
// permission or be missing from the OpenAPI document.
func (s *server) serveAs(c caller, w http.ResponseWriter, r *http.Request) {
	_, pattern := s.mux.Handler(r)
	op, known := s.operations[pattern]
	if !known {
		writeProblem(w, problem.New(http.StatusNotFound, "no_route", "No call has this method and path; /openapi.json lists them."))
		return
	}
	if op.takes == nil { // its body is JSON, whatever curl -d calls it
		r.Header.Set("Content-Type", jsonType)
	}
	ctx := context.WithValue(r.Context(), replyHeadersKey{}, w.Header())
	s.mux.ServeHTTP(w, r.WithContext(context.WithValue(ctx, callerKey{}, c)))
}
