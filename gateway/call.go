package gateway

import (
	"bytes"
	"errors"
	"net/http"
	"sync/atomic"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/gateway/internal/relay"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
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

	method, host, path, query []byte    // of the request that is being judged
	overrides                 [][]byte  // the values of its headers that name another method
	readings                  []reading // of the request; the first is as it was sent
	ambiguous                 bool      // no reading is the dearest
	matches                   []int     // room for the router's answer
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
	c.method, c.host, c.path, c.query = x.Method(), x.Host(), x.Path(), bytes.TrimPrefix(x.Query(), []byte("?"))
	c.caller, c.excused, c.uncounted = c.whoCalls(), "", false
	return c
}

// end runs after a panic too, so no reservation outlives its request.
func (c *call) end() {
	if c.keyed {
		c.ticket.Cancel()
	}
	c.leave()
	c.x, c.method, c.host, c.path, c.query = nil, nil, nil, nil, nil
	c.proxy.calls.Put(c)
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
	if refusal := c.allow(); refusal != nil {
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
	case c.x.BrokenOff():
		return c.settle() && c.fail(http.StatusBadRequest, "bad_request", "The request's body is broken or incomplete. The API had begun to receive it.")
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
