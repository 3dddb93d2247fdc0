package gateway

import (
	"bytes"
	"errors"
	"net/http"
	"strconv"
	"time"
	"unsafe"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/gateway/internal/relay"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

var reservedPrefix = []byte("/_tollgate/")

// A call is one request's state. Calls are pooled with their buffers.
type call struct {
	proxy   *Proxy
	x       *relay.Exchange
	routing *routing
	route   *route // nil if none matches
	keyed   bool   // ticket belongs to this request
	ticket  meter.Ticket
	fields  []byte // header lines being built
}

func (p *Proxy) handle(x *relay.Exchange) {
	c := p.begin(x)
	defer c.end()
	if c.admit((*meter.Ticket).Reserve) && c.forward() && c.settle() {
		c.reply()
	}
}

// expect refuses an upload before its body is sent, if it would be refused.
func (p *Proxy) expect(x *relay.Exchange) {
	c := p.begin(x)
	defer c.end()
	c.admit((*meter.Ticket).Check)
}

func (p *Proxy) refuseMalformed(x *relay.Exchange, status int, code, detail string) {
	c := p.begin(x)
	defer c.end()
	c.fail(status, code, detail)
}

func (p *Proxy) begin(x *relay.Exchange) *call {
	c := p.calls.Get().(*call)
	c.x, c.routing, c.route, c.keyed = x, p.routing.Load(), nil, false
	return c
}

// end runs after a panic too, so no reservation outlives its request.
func (c *call) end() {
	if c.keyed {
		c.ticket.Cancel()
	}
	c.x = nil
	c.proxy.calls.Put(c)
}

// admit goes through key, route, module, rate and quota. Like the steps after
// it, it has answered the client when it returns false.
func (c *call) admit(take func(*meter.Ticket, []catalog.Charge) *meter.Refusal) bool {
	if err := c.match(); err != nil {
		return c.fail(http.StatusBadRequest, "bad_request", "The path is refused: "+err.Error()+".")
	}
	if c.route != nil && c.route.Public {
		return true
	}
	if refusal := c.proxy.engine.Identify(&c.ticket, c.x.Key()); refusal != nil {
		return c.refuse(refusal)
	}
	c.keyed = true
	if c.route == nil {
		return c.fail(http.StatusNotFound, "no_route", "No route matches this method and path.")
	}
	if refusal := c.ticket.Allow(c.route.Module); refusal != nil {
		return c.refuse(refusal)
	}
	if refusal := take(&c.ticket, c.route.Charges); refusal != nil {
		return c.refuse(refusal)
	}
	return true
}

func (c *call) match() error {
	i, err := c.routing.table.Match(c.x.Method(), c.x.Host(), c.x.Path())
	if i >= 0 && err == nil && !bytes.HasPrefix(c.x.Path(), reservedPrefix) {
		c.route = &c.routing.routes[i]
	}
	return err
}

func (c *call) forward() bool {
	c.fields = c.fields[:0]
	if c.keyed {
		c.fields = appendField(c.fields, "X-Tollgate-Org", c.ticket.Org())
		c.fields = appendField(c.fields, "X-Tollgate-Plan", c.ticket.Plan())
	}
	began := time.Now()
	err := c.x.Forward(c.route.upstream, c.fields, c.routing.catalog.Proxy.TrustedProxies)
	switch {
	case err == nil:
		c.proxy.metrics.upstreamSeconds.Observe(time.Since(began).Seconds())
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
	case c.ticket.Unsettled() && c.record(!c.x.MayHaveTrailers()) != nil:
		return c.refuse(&meter.Refusal{Cause: meter.Unavailable, Detail: "Usage cannot be recorded just now.", RetryAfter: time.Second})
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
	id := c.x.RequestID()
	// Settle copies the id into the journal and keeps no reference.
	use := meter.Use{Route: c.route.Match, Status: c.x.Status(), Request: unsafe.String(unsafe.SliceData(id), len(id))}
	err := c.ticket.Settle(use, func(charge *catalog.Charge) (int64, bool) {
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
	if err != nil {
		c.proxy.metrics.unrecorded.Inc()
	}
	return err
}

func (c *call) refuse(r *meter.Refusal) bool {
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
	c.x.Reply(p.Status, problem.MediaType, c.fields, p.JSON())
	return false
}
