package gateway

import (
	"strings"

	"github.com/tollgate-gw/tollgate/rollup"
)

func (c *call) request(status int) rollup.Request {
	r := rollup.Request{Status: status}
	if c.keyed {
		r.Org = c.ticket.Org()
	}
	if c.route != nil {
		r.Route = c.route.Match
	}
	return r
}

func (c *call) countOwnAnswer(cause string, status int) {
	if strings.HasPrefix(cause, "upstream_") {
		c.proxy.traffic.Failed(c.request(status), cause)
	} else {
		c.proxy.traffic.Refused(c.request(status), cause)
	}
}
