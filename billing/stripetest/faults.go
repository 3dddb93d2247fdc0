package stripetest

import (
	"net/http"
	"slices"
	"strings"
	"sync"
)

// A Fault spoils one call.
type Fault int

// The faults. The 500 of FailBefore and FailAfter is stored under the call's
// idempotency key, as Stripe's is. net/http resends a call that has such a key
// when a reused connection closes, so the caller may never see LoseReply or
// LoseRequest even with stripe-go's own retries off.
const (
	LoseReply   Fault = iota + 1 // applied, then the connection closes
	LoseRequest                  // the connection closes; not applied
	FailBefore                   // 500; not applied
	FailAfter                    // applied, then 500
	Throttle                     // 429; not applied
	Conflict                     // 409; not applied
	Stall                        // applied, then no answer until the caller goes away
)

// Inject queues faults. Each hits one later POST /v1/billing/meter_events.
func (s *Server) Inject(faults ...Fault) { s.InjectOn(meterEventsRoute, faults...) }

// InjectOn queues faults. Each hits one later call whose route starts with the
// given text: "POST /v1/subscriptions/{id}", "GET /v1/invoices", "POST" or "" for any.
func (s *Server) InjectOn(route string, faults ...Fault) {
	s.faults.mu.Lock()
	defer s.faults.mu.Unlock()
	for _, fault := range faults {
		s.faults.waiting = append(s.faults.waiting, aimedFault{fault, route})
	}
}

// FaultsLeft is how many injected faults have not yet met a call.
func (s *Server) FaultsLeft() int {
	s.faults.mu.Lock()
	defer s.faults.mu.Unlock()
	return len(s.faults.waiting)
}

// SetDown starts or ends an outage, in which every call gets 503.
func (s *Server) SetDown(down bool) { s.down.Store(down) }

type faultQueue struct {
	mu      sync.Mutex
	waiting []aimedFault
}

type aimedFault struct {
	fault Fault
	route string
}

// next is zero when no fault waits.
func (q *faultQueue) next(route string) Fault {
	q.mu.Lock()
	defer q.mu.Unlock()
	i := slices.IndexFunc(q.waiting, func(a aimedFault) bool { return strings.HasPrefix(route, a.route) })
	if i < 0 {
		return 0
	}
	fault := q.waiting[i].fault
	q.waiting = slices.Delete(q.waiting, i, i+1)
	return fault
}

// inTransit is the part of a fault that idempotency keys know nothing of.
func (f Fault) inTransit(w http.ResponseWriter, r *http.Request, call func() reply) {
	switch f {
	case LoseRequest:
		hangUp()
	case LoseReply:
		call()
		hangUp()
	case Stall:
		call()
		<-r.Context().Done()
		hangUp()
	case Throttle:
		rateLimited().write(w)
	case Conflict:
		concurrentCall().write(w)
	case FailBefore, FailAfter:
		call()
		internalError().write(w) // even where the key had a better answer stored
	default:
		call().write(w)
	}
}

// inEndpoint is the part of a fault that is stored under the idempotency key.
func (f Fault) inEndpoint(apply func() reply) reply {
	switch f {
	case FailBefore:
		return internalError()
	case FailAfter:
		apply()
		return internalError()
	default:
		return apply()
	}
}

// hangUp has net/http close the connection without a reply or a log line.
func hangUp() { panic(http.ErrAbortHandler) }
