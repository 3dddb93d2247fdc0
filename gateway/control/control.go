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
	"strings"
	"sync/atomic"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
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

const (
	maxBodyBytes = 64 << 10
	callTimeout  = 30 * time.Second
)

// Config configures [NewHandler].
type Config struct {
	Token       string // the admin token; required
	Engine      *meter.Engine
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
	api       huma.API
	adminHash [sha256.Size]byte
	tokens    *tokenRegistry
	needs     map[string]permission // by each call's pattern
	passKey   atomic.Pointer[passKey]

	largeIngests *semaphore.Weighted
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
	mux := http.NewServeMux()
	s := &server{Config: cfg, api: humago.New(mux, apiConfig(cfg.Version)), adminHash: sha256.Sum256([]byte(cfg.Token))}
	s.needs = map[string]permission{}
	s.tokens = &tokenRegistry{documents: cfg.Engine.Documents(), now: cfg.Now}
	s.addOrgRoutes()
	s.addKeyRoutes()
	s.addGrantRoutes()
	s.addHeldRoutes()
	s.addUsageRoutes()
	s.addIngestRoutes()
	s.addBillingRoutes()
	s.addShopRoutes()
	s.addStripeRoutes()
	s.addContactRoutes()
	s.addNoticeRoutes()
	s.addFinanceRoutes()
	s.addShadowRoutes()
	s.addExplanationRoutes()
	s.addTokenRoutes()
	s.addLinkRoutes()
	s.addHealthRoutes()
	mux.Handle("GET /metrics", promhttp.HandlerFor(cfg.Metrics, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /debug/pprof/{profile}", serveProfile)
	pages := console.New(console.Config{Gate: gate{s, mux}, Engine: cfg.Engine, Metrics: cfg.Metrics, Now: cfg.Now, Log: cfg.Log})
	return &Handler{pages.Staff(s.guard(mux)), pages.Customers()}, nil
}

func apiConfig(version string) huma.Config {
	c := huma.DefaultConfig("Tollgate control API", version)
	c.DocsPath, c.SchemasPath, c.CreateHooks = "", "", nil // no page from a CDN, and no $schema in replies
	c.RejectUnknownQueryParameters = true                  // a misspelt filter would widen the answer
	c.Components.Schemas = newSchemas()
	c.Components.SecuritySchemes = map[string]*huma.SecurityScheme{"token": {Type: "http", Scheme: "bearer"}}
	return c
}

// guard asks for a token on every path but the few that are open.
func (s *server) guard(mux *http.ServeMux) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.EscapedPath() {
		case "/healthz", "/readyz", "/metrics", "/openapi.json":
		default:
			c, refusal := s.identify(r)
			if refusal != nil {
				if refusal.Status == http.StatusUnauthorized {
					w.Header().Set("WWW-Authenticate", "Bearer")
				}
				writeProblem(w, refusal)
				return
			}
			w.Header().Set("Cache-Control", "no-store")
			r = r.WithContext(context.WithValue(r.Context(), callerKey{}, c))
		}
		serveCall(mux, w, r)
	})
}

func serveCall(mux *http.ServeMux, w http.ResponseWriter, r *http.Request) {
	_, pattern := mux.Handler(r)
	if pattern == "" {
		writeProblem(w, problem.New(http.StatusNotFound, "no_route", "No call has this method and path; /openapi.json lists them."))
		return
	}
	// Every body is JSON, whatever curl -d calls it. CloudEvents' own types say more.
	if pattern != ingestPattern {
		r.Header.Set("Content-Type", "application/json")
	}
	mux.ServeHTTP(w, r)
}

// An operation is one call of the control API.
type operation struct {
	id, pattern, summary string
	needs                permission    // required under /v1/
	orgInBody            bool          // its body names the one org it touches, so it can be made for a member
	status               int           // 200, or 204 without a body, by default
	timeout              time.Duration // callTimeout by default
}

// register adds a call, with the deadline, limits and errors that all share.
func register[In, Out any](s *server, op operation, handle func(context.Context, *In) (*Out, error)) {
	method, path, _ := strings.Cut(op.pattern, " ")
	declared := huma.Operation{
		OperationID: op.id, Method: method, Path: path, Summary: op.summary, DefaultStatus: op.status, MaxBodyBytes: maxBodyBytes,
	}
	if strings.HasPrefix(path, "/v1/") {
		restrict(&declared, op)
		s.needs[op.pattern] = op.needs
	}
	huma.Register(s.api, declared, func(ctx context.Context, in *In) (*Out, error) {
		ctx, cancel := context.WithTimeout(ctx, cmp.Or(op.timeout, callTimeout))
		defer cancel()
		out, err := handle(ctx, in)
		if err != nil {
			return nil, s.explain(op.id, err)
		}
		return out, nil
	})
}

// A reply is a JSON body.
type reply[T any] struct {
	Body T
}

// A page is one part of a list.
type page[T any] struct {
	Items      []T    `json:"items" nullable:"false"`
	NextCursor string `json:"next_cursor" doc:"Pass it as cursor for the next page. Empty on the last."`
}

// Paging selects a page. It is exported only because the framework skips
// embedded fields that are not.
type Paging struct {
	Cursor string `query:"cursor" maxLength:"256"`
	Limit  int    `query:"limit" default:"100" minimum:"1" maximum:"1000"`
}

func pageOf[T any](items []T, next string, err error) (*reply[page[T]], error) {
	return &reply[page[T]]{page[T]{append([]T{}, items...), next}}, err
}
