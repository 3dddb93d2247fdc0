package gateway

import (
	"net/http"
	"sync/atomic"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
)

// Requests in flight share the node's connections. An org or an upstream may
// have only so many for each one that is still free, so whoever floods or hangs
// leaves room for the rest, and nobody is held back on a node with room.
const (
	orgShare      = 1 // alone, half of the connections
	upstreamShare = 4 // alone, four fifths
)

type shares struct {
	room      int64
	all       atomic.Int64
	keyless   atomic.Int64             // they count as one org
	upstreams map[string]*atomic.Int64 // by name, so that a reload keeps the count; guarded by Proxy.reloading
}

func (s *shares) ofUpstream(name string) *atomic.Int64 {
	if s.upstreams[name] == nil {
		s.upstreams[name] = new(atomic.Int64)
	}
	return s.upstreams[name]
}

// enter counts the request as in flight, if it is not yet, until leave.
func (c *call) enter() bool {
	if c.orgFlights != nil || c.caller != client {
		return true
	}
	s := &c.proxy.shares
	if c.orgFlights = &s.keyless; c.keyed {
		c.orgFlights = c.ticket.InFlight()
	}
	free := s.room - s.all.Add(1) + 1
	ofOrg, ofUpstream := c.orgFlights.Add(1)-1, c.route.flights.Add(1)-1
	switch {
	case ofOrg > 0 && ofOrg >= orgShare*free:
		return c.shed(http.StatusTooManyRequests, "too_many_in_flight", "Too many requests are in flight at once. Wait for some to end.")
	case ofUpstream > 0 && ofUpstream >= upstreamShare*free:
		return c.shed(http.StatusServiceUnavailable, "overloaded", "The API has too many requests in flight. The request was not charged.")
	}
	return true
}

func (c *call) leave() {
	if c.orgFlights != nil {
		c.proxy.shares.all.Add(-1)
		c.orgFlights.Add(-1)
		c.route.flights.Add(-1)
		c.orgFlights = nil
	}
}

// shed refuses a request for want of room, which may be there in a moment.
func (c *call) shed(status int, code, detail string) bool {
	c.leave()
	c.fields = appendField(c.fields[:0], "Retry-After", "1")
	return c.answer(code, problem.New(status, code, detail))
}
