// Package stripetest is a stateful stand-in for Stripe's API, for tests and the
// demo. It refuses what Stripe refuses and, where Stripe's documentation leaves
// room, takes the reading that is hardest on the caller.
//
// Every call passes the same steps in [Server.serve]. A resource adds a file
// with its endpoints, and a line for each in [New].
package stripetest

import (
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
}

// A Server is one Stripe account, safe for concurrent use.
type Server struct {
	key  string
	live bool
	now  func() time.Time
	mux  *http.ServeMux

	// These two run on real time, because tests freeze the other clock.
	realNow func() time.Time
	work    func()

	calls       atomic.Int64
	down        atomic.Bool
	faults      faultQueue
	limits      rateLimits
	idempotency idempotencyKeys

	mu          sync.Mutex // guards the resources
	customers   map[string]bool
	meters      []*meter
	identifiers map[string]time.Time // when each was taken
	busy        map[series]bool
	counted     []arrival
	dropped     []MeterEvent
}

// An endpoint answers a call that has passed the common steps.
type endpoint func(*http.Request, *form) reply

const meterEventsRoute = "POST /v1/billing/meter_events"

// New returns an account with no customers and no meters.
func New(c Config) *Server {
	if c.Now == nil {
		c.Now = time.Now
	}
	s := &Server{
		key:         c.Key,
		live:        strings.Contains(c.Key, "_live_"),
		now:         c.Now,
		mux:         http.NewServeMux(),
		realNow:     time.Now,
		work:        func() { time.Sleep(meterEventWork) },
		customers:   map[string]bool{},
		identifiers: map[string]time.Time{},
		busy:        map[series]bool{},
	}
	s.route(meterEventsRoute, s.createMeterEvent)
	s.route("POST /v1/billing/meters", s.createMeter)
	s.route("GET /v1/billing/meters", s.listMeters)
	s.route("GET /v1/billing/meters/{id}/event_summaries", s.listSummaries)
	s.mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) { unrecognizedURL(r).write(w) })
	return s
}

func (s *Server) route(pattern string, e endpoint) {
	s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) { s.serve(w, r, e) })
}

// Calls is how many requests have arrived, however they were answered.
func (s *Server) Calls() int { return int(s.calls.Load()) }

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Request-Id", fmt.Sprintf("req_%014d", s.calls.Add(1)))
	switch {
	case s.down.Load():
		unavailable().write(w)
	case !s.authorized(r):
		invalidKey().write(w)
	default:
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
	if err := r.ParseForm(); err != nil {
		invalidRequest("Invalid request: %v.", err).write(w)
		return
	}
	if !s.limits.admit(r.Pattern, s.live, s.realNow) {
		rateLimited().write(w)
		return
	}
	var fault Fault
	if r.Pattern == meterEventsRoute {
		fault = s.faults.next()
	}
	fault.inTransit(w, r, func() reply {
		return s.idempotency.once(r, s.now(), func() reply {
			return fault.inEndpoint(func() reply { return e(r, newForm(r.Form)) })
		})
	})
}
