package gateway

import (
	"bytes"
	"net/http"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// The mode is in the path because a front proxy may pass on its client's query.
const (
	authPath      = "/_tollgate/auth"
	nginxAuthPath = authPath + "/nginx"
)

// A caller is who waits for the answer: a client, or a front proxy that asks
// whether to forward a request itself.
type caller uint8

const (
	client caller = iota
	frontProxy
	nginx // a front proxy that takes any refusal but 401 and 403 for a fault
)

// whoCalls believes only trusted peers, as a front proxy states the method and
// path that are charged for.
func (c *call) whoCalls() caller {
	who := frontProxy
	switch string(c.path) {
	case authPath:
	case nginxAuthPath:
		who = nginx
	default:
		return client
	}
	if !c.x.ComesFrom(c.routing.catalog.Proxy.TrustedProxies) {
		return client
	}
	return who
}

// readOriginal puts the request that the front proxy asks about in place of its own.
func (c *call) readOriginal() bool {
	method, methods := c.x.RequestField("X-Forwarded-Method")
	host, hosts := c.x.RequestField("X-Forwarded-Host")
	uri, uris := c.x.RequestField("X-Forwarded-Uri")
	// Of two values, one may be the client's.
	if methods != 1 || uris != 1 || hosts > 1 || len(method) == 0 {
		return c.fail(http.StatusBadRequest, "bad_request",
			"Forward-auth needs one X-Forwarded-Method, one X-Forwarded-Uri and at most one X-Forwarded-Host.")
	}
	c.method = method
	c.path, c.query, _ = bytes.Cut(uri, []byte("?"))
	if hosts == 1 {
		c.host = host
	}
	return true
}

// chargeNow charges what was reserved, since the upstream's reply is never seen.
func (c *call) chargeNow() bool {
	if c.uncounted {
		c.noteUncounted()
	}
	if !c.keyed || !c.ticket.Unsettled() {
		return true
	}
	err := c.journal(http.StatusOK, func(charge *catalog.Charge) (int64, bool) { return charge.Quantity, true })
	return err == nil || c.refuse(&refuseUnrecorded)
}

// approve sends every header even when it is empty, so that a front proxy that
// copies them overwrites a client's own.
func (c *call) approve() {
	org, plan := "", ""
	if c.keyed {
		org, plan = c.ticket.Org(), c.ticket.Plan()
	}
	c.fields = appendField(c.fields[:0], orgHeader, org)
	c.fields = appendField(c.fields, planHeader, plan)
	c.fields = appendField(c.fields, shadowHeader, string(c.excused))
	c.fields = c.appendStandings(c.fields, "")
	c.proxy.metrics.approved.Inc()
	c.x.Reply(http.StatusOK, "", c.fields, nil)
}

// answerNginx puts the problem in headers, as auth_request reads no body and
// closes a connection that has one.
func (c *call) answerNginx(p *problem.Problem) {
	c.fields = append(appendNumber(c.fields, "X-Tollgate-Status: ", int64(p.Status)), "\r\n"...)
	c.fields = appendField(c.fields, "X-Tollgate-Problem", string(bytes.TrimSpace(p.JSON()))) // JSON escapes line ends
	c.x.Reply(http.StatusForbidden, "", c.fields, nil)
}
