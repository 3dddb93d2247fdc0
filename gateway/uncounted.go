package gateway

import "github.com/tollgate-gw/tollgate/meter"

// mayPassUncounted says whether the operator chose to serve what the journal has no room for.
func (c *call) mayPassUncounted() bool {
	return c.proxy.passUncounted && !c.inShadow() && c.proxy.engine.Documents().Journal.Err() != nil
}

// admitUncounted drops the charges of a request that was refused for want of a
// journal. Its rate limit still applies.
func (c *call) admitUncounted(take taker, refusal *meter.Refusal) *meter.Refusal {
	if refusal.Cause != meter.Unavailable || !c.mayPassUncounted() {
		return refusal
	}
	c.uncounted = true
	return take(&c.ticket, nil)
}

// noteUncounted is for a request that would have been charged.
func (c *call) noteUncounted() {
	c.proxy.metrics.uncounted.Inc()
	c.proxy.uncountedLog.Do(func() {
		c.proxy.log.Error("the journal is full, so requests pass uncounted: no quota limits them and nobody is billed")
	})
}
