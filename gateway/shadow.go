package gateway

import (
	"context"

	"github.com/tollgate-gw/tollgate/meter"
)

func (c *call) inShadow() bool { return c.route != nil && c.route.Shadow }

// excuse lets a request that would be refused go on, free of charge.
func (c *call) excuse(cause meter.Cause) {
	org := ""
	if c.keyed {
		c.ticket.Cancel()
		org = c.ticket.Org()
	}
	c.excused = cause
	c.proxy.shadow.Record(org, c.route.Match, cause)
	c.proxy.metrics.excused.WithLabelValues(string(cause)).Inc()
}

// FlushShadow stores this node's counts of what shadow routes would have
// refused. The proxy does so by itself every few seconds, and at Shutdown.
func (p *Proxy) FlushShadow(ctx context.Context) error { return p.shadow.Flush(ctx) }
