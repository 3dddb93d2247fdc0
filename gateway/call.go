package gateway

import (
	"bytes"
	"errors"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/gateway/internal/relay"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

var (
	reservedPrefix   = []byte("/_tollgate/")
	refuseUnrecorded = meter.Refusal{Cause: meter.Unavailable, Detail: "Usage cannot be recorded just now.", RetryAfter: time.Second}
)

// A call is one request's state. Calls are pooled with their buffers.
type call struct {
	proxy   *Proxy
	x       *relay.Exchange
	routing *routing
	route   *route // nil if none matches
	keyed   bool   // ticket belongs to this request
	ticket  meter.Ticket
	fields  []byte // header lines being built
	caller  caller
	excused meter.Cause // why a shadow route would have refused it

	uncounted  bool          // its charges were dropped, for want of a journal
	orgFlights *atomic.Int64 // set while it counts as in flight

	method, host, path []byte // of the request that is being judged
}

func (p *Proxy) handle(x *relay.Exchange) {
	c := p.begin(x)
	defer c.end()
	switch {
	case c.isWebhook():
		_ = c.admitWebhook() && c.takeWebhook()
	case c.isUsage():
		c.showUsage()
	case c.isPage():
		c.showPage()
	case c.caller == client:
		if c.match() && c.admit((*meter.Ticket).Reserve) && c.enter() && c.forward() && c.settle() {
			c.reply()
		}
	case c.readOriginal() && c.match() && c.admit((*meter.Ticket).Reserve) && c.chargeNow():
		c.approve()
	}
}

// expect refuses an upload before its body is sent, if it would be refused.
func (p *Proxy) expect(x *relay.Exchange) {
	c := p.begin(x)
	defer c.end()
	if c.isWebhook() {
		c.admitWebhook()
	} else if c.caller == client && !c.isPage() && c.match() && !c.inShadow() {
		c.admit((*meter.Ticket).Check)
	}
}

func (p *Proxy) refuseForRelay(x *relay.Exchange, status int, code, detail string) {
	c := p.begin(x)
	defer c.end()
	if status == http.StatusServiceUnavailable {
		c.shed(status, code, detail)
	} else {
		c.fail(status, code, detail)
	}
}

func (p *Proxy) begin(x *relay.Exchange) *call {
	c := p.calls.Get().(*call)
	c.x, c.routing, c.route, c.keyed = x, p.routing.Load(), nil, false
	c.method, c.host, c.path = x.Method(), x.Host(), x.Path()
	c.caller, c.excused, c.uncounted = c.whoCalls(), "", false
	return c
}

// end runs after a panic too, so no reservation outlives its request.
func (c *call) end() {
	if c.keyed {
		c.ticket.Cancel()
	}
	c.leave()
	c.x, c.method, c.host, c.path = nil, nil, nil, nil
	c.proxy.calls.Put(c)
}

// match finds the route, if there is one. Like the steps after it, it has
// answered the client when it returns false.
func (c *call) match() bool {
	p := c.findRoute()
	return p == nil || c.fail(p.Status, p.Code, p.Detail)
}

func (c *call) findRoute() *problem.Problem {
	i, err := c.routing.table.Match(c.method, c.host, c.path)
	if err != nil {
		return problem.New(http.StatusBadRequest, "bad_request", "The path is refused: "+err.Error()+".")
	}
	if i >= 0 && !bytes.HasPrefix(c.path, reservedPrefix) {
		c.route = &c.routing.routes[i]
	}
	return nil
}

func noRoute() *problem.Problem {
	return problem.New(http.StatusNotFound, "no_route", "No route matches this method and path.")
}

// A taker reserves a request's charges, or only checks them.
type taker func(*meter.Ticket, []catalog.Charge) *meter.Refusal

// admit goes through key, route, module, rate and quota.
func (c *call) admit(take taker) bool {
	if c.route != nil && c.route.Public {
		return true
	}
	if refusal := c.proxy.engine.Identify(&c.ticket, c.x.Key()); refusal != nil {
		return c.refuse(refusal)
	}
	c.keyed = true
	if c.route == nil {
		p := noRoute()
		return c.fail(p.Status, p.Code, p.Detail)
	}
	if refusal := c.ticket.Allow(c.route.Module, c.method); refusal != nil {
		return c.refuse(refusal)
	}
	if !c.enter() { // first, so that a request which is shed spends no rate token
		return false
	}
	if refusal := take(&c.ticket, c.route.Charges); refusal != nil {
		if refusal = c.admitUncounted(take, refusal); refusal != nil {
			return c.refuse(refusal)
		}
	}
	return true
}

func (c *call) forward() bool {
	c.fields = c.appendUpstreamFields(c.fields[:0])
	err := c.x.Forward(c.route.upstream, c.fields, c.routing.catalog.Proxy.TrustedProxies)
	switch {
	case err == nil:
		took := c.x.Waited()
		c.proxy.metrics.upstreamSeconds.Observe(took.Seconds())
		c.proxy.traffic.Answered(c.request(c.x.Status()), took)
		return true
	case errors.Is(err, relay.ErrClientBody):
		return c.fail(http.StatusBadRequest, "bad_request", "The request's body is broken or incomplete.")
	}
	c.proxy.upstreamLog.Do(func() {
		c.proxy.log.Warn("a request failed upstream", "upstream", c.route.Upstream.Name, "request_id", string(c.x.RequestID()), "error", err)
	})
	if errors.Is(err, relay.ErrTimeout) {
		return c.fail(http.StatusGatewayTimeout, "upstream_timeout", "The API did not answer in time. The request was not charged.")
	}
	return c.fail(http.StatusBadGateway, "upstream_unavailable", "The API is unavailable. The request was not charged.")
}

// settle journals the request before any of its reply leaves. Only a cost that
// may yet come in a trailer stays reserved.
func (c *call) settle() bool {
	switch {
	case !c.keyed:
	case !c.route.Counts(c.x.Status()):
		c.ticket.Cancel()
	case c.uncounted:
		c.noteUncounted()
	case c.ticket.Unsettled() && c.record(!c.x.MayHaveTrailers()) != nil:
		return c.refuse(&refuseUnrecorded)
	}
	return true
}

func (c *call) reply() {
	c.proxy.metrics.forwarded(c.x.Status())
	c.fields = c.appendStandings(c.fields[:0], "")
	if !c.keyed || !c.ticket.Unsettled() {
		_ = c.x.Relay(c.fields, nil) // a broken stream has nobody left to tell
		return
	}
	// A client that hangs up before the trailer still pays the reservation.
	_ = c.x.Relay(c.fields, func() error { return c.record(true) })
	if c.ticket.Unsettled() {
		_ = c.record(true) // counted in the metrics; the reply is over
	}
}

// record settles the charges whose cost is known. When no more can be learned,
// one that the upstream did not report costs what was reserved.
func (c *call) record(last bool) error {
	return c.journal(c.x.Status(), func(charge *catalog.Charge) (int64, bool) {
		value, found := c.x.ReplyField(charge.ResponseHeader)
		if !found && !last {
			return 0, false
		}
		if cost, err := strconv.ParseUint(string(value), 10, 63); err == nil && int64(cost) <= catalog.MaxQuantity {
			return int64(cost), true
		}
		c.proxy.metrics.unreportedCosts.Inc()
		c.proxy.costLog.Do(func() {
			c.proxy.log.Warn("the upstream reported no usable cost, so the reservation was charged",
				"route", c.route.Match, "header", charge.ResponseHeader, "value", string(value[:min(len(value), 32)]))
		})
		return charge.Quantity, true
	})
}

// journal returns an error when the reply must be withheld, which on a shadow
// route is never.
func (c *call) journal(status int, cost func(*catalog.Charge) (int64, bool)) error {
	id := c.x.RequestID()
	// Settle copies the id into the journal and keeps no reference.
	use := meter.Use{Route: c.route.Match, Status: status, Request: unsafe.String(unsafe.SliceData(id), len(id))}
	err := c.ticket.Settle(use, cost)
	if err == nil {
		return nil
	}
	c.proxy.metrics.unrecorded.Inc()
	if c.mayPassUncounted() {
		c.ticket.Cancel()
		c.noteUncounted()
		return nil
	}
	if c.inShadow() {
		c.excuse(meter.Unavailable)
		return nil
	}
	return err
}

// refuse reports whether the request goes on all the same, as on a shadow route.
func (c *call) refuse(r *meter.Refusal) bool {
	if c.inShadow() {
		c.excuse(r.Cause)
		return true
	}
	c.fields = c.appendRefusalFields(c.fields[:0], r)
	return c.answer(string(r.Cause), problem.FromRefusal(r))
}

func (c *call) fail(status int, code, detail string) bool {
	if c.keyed {
		c.ticket.Cancel()
	}
	c.fields = c.appendStandings(c.fields[:0], "")
	return c.answer(code, problem.New(status, code, detail))
}

func (c *call) answer(cause string, p *problem.Problem) bool {
	c.proxy.metrics.refused.WithLabelValues(cause).Inc()
	c.countOwnAnswer(cause, p.Status)
	if c.caller == nginx {
		c.answerNginx(p)
	} else {
		c.x.Reply(p.Status, problem.MediaType, c.fields, p.JSON())
	}
	return false
}
