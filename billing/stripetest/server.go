package stripetest

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Config sets up a Server.
type Config struct {
	// Key is the one secret key accepted. One with "_live_" in it gets live
	// mode's rate limit; any other gets a sandbox's.
	Key string
	// Now is Stripe's clock; the default is time.Now. Rate limits ignore it.
	Now func() time.Time
	// Unlimited lifts the rate limits, which run on real time, for a test that
	// passes months in seconds.
	Unlimited bool
	// AfterRetries is the status of a subscription whose last retry has failed:
	// "canceled" (the default) or "unpaid".
	AfterRetries string
	// WebhookSecret signs webhooks; the default is [DefaultWebhookSecret].
	WebhookSecret string
	// SigningClock dates signatures. The default is time.Now whatever Now is,
	// because stripe-go checks their age against real time.
	SigningClock func() time.Time
}

// A Server is one Stripe account, safe for concurrent use.
type Server struct {
	key    string
	live   bool
	now    func() time.Time
	mux    *http.ServeMux
	pages  *http.ServeMux
	config Config
	// operations are the routes without the steps of serve, for [Server.Do].
	operations *http.ServeMux

	// These two run on real time, because tests freeze the other clock.
	realNow func() time.Time
	work    func()

	calls       atomic.Int64
	down        atomic.Bool
	faults      faultQueue
	limits      rateLimits
	idempotency idempotencyKeys
	requests    requestLog

	mu sync.Mutex // guards the resources
	resources
	timeline
	outbox
	url         string // where the hosted pages are
	meters      []*meter
	identifiers map[string]time.Time // when each was taken
	busy        map[series]bool
	counted     []arrival
	bySeries    map[series][]int // positions in counted
	dropped     []MeterEvent
	toLose      int
	toReject    int
}

// An endpoint answers a call that has passed the common steps.
type endpoint func(*http.Request, *form) reply

const meterEventsRoute = "POST /v1/billing/meter_events"

// New returns an account with no customers and no meters.
func New(c Config) *Server {
	if c.Now == nil {
		c.Now = time.Now
	}
	if c.SigningClock == nil {
		c.SigningClock = time.Now
	}
	c.AfterRetries = cmp.Or(c.AfterRetries, canceled)
	c.WebhookSecret = cmp.Or(c.WebhookSecret, DefaultWebhookSecret)
	s := &Server{
		config:      c,
		pages:       http.NewServeMux(),
		operations:  http.NewServeMux(),
		outbox:      outbox{version: OldVersion},
		bySeries:    map[series][]int{},
		key:         c.Key,
		live:        strings.Contains(c.Key, "_live_"),
		now:         c.Now,
		mux:         http.NewServeMux(),
		realNow:     time.Now,
		work:        func() { time.Sleep(meterEventWork) },
		resources:   newResources(),
		identifiers: map[string]time.Time{},
		busy:        map[series]bool{},
	}
	s.route(meterEventsRoute, s.createMeterEvent)
	s.route("POST /v1/billing/meters", s.createMeter)
	s.route("GET /v1/billing/meters", s.listMeters)
	s.route("GET /v1/billing/meters/{id}/event_summaries", s.listSummaries)
	s.routeResources()
	for _, mux := range []*http.ServeMux{s.mux, s.operations} {
		mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) { unrecognizedURL(r).write(w) })
	}
	return s
}

func (s *Server) route(pattern string, e endpoint) {
	s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) { s.serve(w, r, e) })
	s.operations.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) { e(r, newForm(r)).write(w) })
}

// Calls is how many requests have arrived, however they were answered.
func (s *Server) Calls() int { return int(s.calls.Load()) }

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if strings.HasPrefix(r.URL.Path, pagesPath) {
		s.pages.ServeHTTP(w, r)
		return
	}
	w.Header().Set("Request-Id", fmt.Sprintf("req_%014d", s.calls.Add(1)))
	switch {
	case s.down.Load():
		unavailable().write(w)
	case !s.authorized(r):
		invalidKey().write(w)
	default:
		if err := parseForm(r); err != nil {
			invalidRequest("Invalid request: %v.", err).write(w)
			return
		}
		s.requests.record(r)
		s.learnURL(r)
		s.mux.ServeHTTP(w, r)
	}
}

func (s *Server) authorized(r *http.Request) bool {
	key, isBearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if !isBearer {
		key, _, _ = r.BasicAuth()
	}
	return key != "" && key == s.key
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request, e endpoint) {
	if !s.config.Unlimited && !s.limits.admit(r.Pattern, s.live, s.realNow) {
		rateLimited().write(w)
		return
	}
	fault := s.faults.next(r.Pattern)
	fault.inTransit(w, r, func() reply {
		return s.idempotency.once(r, s.now(), func() reply {
			return fault.inEndpoint(func() reply { return e(r, newForm(r)) })
		})
	})
}
