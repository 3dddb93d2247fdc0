// Package console draws the operator's console and the customer's page. They
// are plain HTML with no script. What they change, they change by calling the
// control API in process as their visitor, so its rules are the only ones.
package console

import (
	"context"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tollgate-gw/tollgate/gateway/internal/pace"
	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
)

const (
	root = "/console"
	// SignInPath and then a pass is a link that signs in to the console.
	SignInPath = root + "/link/"
	// CustomerPath and then a pass is a link to an org's own page.
	CustomerPath = "/_tollgate/page/"
	// MaxFormBytes bounds the body of a form.
	MaxFormBytes = 64 << 10

	contentPolicy = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

// A Gate says who is asking. Its errors are problems, fit to show.
type Gate interface {
	SignIn(ctx context.Context, token string) (session string, err error)
	FollowLink(ctx context.Context, pass string) (session string, err error)
	Staff(ctx context.Context, session string) (Visitor, error)
	Member(ctx context.Context, pass string) (Visitor, error)
}

// A Visitor is one of the staff, or a member of an org.
type Visitor struct {
	Name, Scope    string // the token's
	Org, ReturnURL string // a member's
	// API is the control API, with this visitor as every call's caller.
	API http.Handler
	// May reports whether the API lets the visitor make a call, named by its pattern.
	May func(call string) bool
}

// Config configures [New].
type Config struct {
	Gate    Gate
	Engine  *meter.Engine // read only for what every visitor may see
	Metrics prometheus.Gatherer
	Now     func() time.Time
	Log     *slog.Logger
}

// Pages are the console and the customer's page.
type Pages struct {
	cfg      Config
	surveyor surveyor
	pace     *pace.Limiter
}

// New returns pages that do nothing until they are asked for.
func New(cfg Config) *Pages {
	return &Pages{cfg: cfg, surveyor: surveyor{engine: cfg.Engine, now: cfg.Now}, pace: pace.New(pagesPerSecond, pagesBurst)}
}

// Staff serves the console, and leaves every other path to others.
func (p *Pages) Staff(others http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+root+"/assets/{name}", serveAsset)
	mux.HandleFunc("GET "+root+"/sign-in", p.open(root, showSignIn))
	mux.HandleFunc("POST "+root+"/sign-in", p.open(root, signIn))
	mux.HandleFunc("GET "+SignInPath+"{pass}", p.open(root, followLink))
	mux.HandleFunc("POST "+root+"/sign-out", p.open(root, signOut))
	for pattern, show := range map[string]func(*visit) error{
		"GET /{$}":                         showOverview,
		"GET /orgs":                        showOrgs,
		"GET /orgs/{org}":                  showOrg,
		"GET /orgs/{org}/events.csv":       exportEvents,
		"GET /reconciliation/{org}/{line}": showLine,
		"GET /reconciliation":              showReconciliation,
		"GET /reconciliation.csv":          exportReconciliation,
		"GET /do/{action}":                 showForm,
		"POST /do/{action}":                submitForm,
		"GET /":                            notFound,
	} {
		mux.HandleFunc(strings.Replace(pattern, "/", root+"/", 1), p.open(root, signedIn(show)))
	}
	console := protect(mux)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch path := r.URL.Path; {
		case strings.HasPrefix(path, root+"/"):
			console.ServeHTTP(w, r)
		case r.Method == http.MethodGet && (path == "/" || path == root):
			http.Redirect(w, r, root+"/", http.StatusFound)
		default:
			others.ServeHTTP(w, r)
		}
	})
}

// protect refuses a form that another site sent, and lets a page load only its own assets.
func protect(next http.Handler) http.Handler {
	next = http.MaxBytesHandler(http.NewCrossOriginProtection().Handler(next), MaxFormBytes)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentPolicy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "strict-origin") // an address can hold a pass; no-referrer would blank a form's Origin too
		h.Set("Cache-Control", "no-store")
		h.Set("X-Robots-Tag", "noindex")
		next.ServeHTTP(w, r)
	})
}

func notFound(*visit) error {
	return problem.New(http.StatusNotFound, "no_route", "There is no page at this address.")
}
