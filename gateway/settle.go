package gateway

import (
	"slices"
	"strconv"
	"time"
	"unsafe"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// statusBrokenOff is the ledger's status for a request that its client broke off, as in nginx's logs.
const statusBrokenOff = 499

var refuseUnrecorded = meter.Refusal{Cause: meter.Unavailable, Detail: "Usage cannot be recorded just now.", RetryAfter: time.Second}

// settle journals the request before any of its reply leaves. Only a cost that
// may yet come in a trailer stays reserved, and is promised in case the node dies first.
func (c *call) settle() bool {
	switch {
	case !c.keyed:
	case !c.x.BrokenOff() && !c.route.Counts(c.x.Status()):
		c.ticket.Cancel()
	case c.uncounted:
		c.noteUncounted()
	case c.ticket.Unsettled() && c.record(!c.x.MayHaveTrailers()) != nil:
		return c.refuse(&refuseUnrecorded)
	case c.ticket.Unsettled() && c.withhold(c.ticket.Promise(c.use(c.x.Status()))) != nil:
		// A client that has paid gets its reply. The rest goes uncharged only if the node dies too.
		return c.partlyCharged() || c.refuse(&refuseUnrecorded)
	}
	return true
}

// partlyCharged reports whether any cost was known from the reply's head, and so is recorded.
func (c *call) partlyCharged() bool {
	return slices.ContainsFunc(c.route.Charges, func(charge catalog.Charge) bool {
		_, found := c.x.ReplyField(charge.ResponseHeader)
		return found || charge.ResponseHeader == ""
	})
}

func (c *call) reply() {
	c.proxy.metrics.forwarded(c.x.Status())
	c.fields = c.appendStandings(c.fields[:0], "")
	if !c.keyed || !c.ticket.Unsettled() {
		_ = c.x.Relay(c.fields, nil) // a broken stream has nobody left to tell
		return
	}
	// Relay reads on to the trailer if the client leaves. One that never comes costs the reservation.
	_ = c.x.Relay(c.fields, func() error { return c.record(true) })
	if c.ticket.Unsettled() {
		_ = c.record(true) // counted in the metrics; the reply is over
	}
}

// record settles the charges whose cost is known. When no more can be learned,
// one that the upstream did not report costs what was reserved. A request that
// its client broke off never costs less, since the upstream may have done the work.
func (c *call) record(last bool) error {
	if c.x.BrokenOff() {
		return c.journal(statusBrokenOff, func(charge *catalog.Charge) (int64, bool) {
			value, _ := c.x.ReplyField(charge.ResponseHeader)
			cost, _ := parseCost(value)
			return max(cost, charge.Quantity), true
		})
	}
	return c.journal(c.x.Status(), func(charge *catalog.Charge) (int64, bool) {
		value, found := c.x.ReplyField(charge.ResponseHeader)
		if !found && !last {
			return 0, false
		}
		if cost, ok := parseCost(value); ok {
			return cost, true
		}
		c.proxy.metrics.unreportedCosts.Inc()
		c.proxy.costLog.Do(func() {
			c.proxy.log.Warn("the upstream reported no usable cost, so the reservation was charged",
				"route", c.route.Match, "header", charge.ResponseHeader, "value", string(value[:min(len(value), 32)]))
		})
		return charge.Quantity, true
	})
}

func parseCost(value []byte) (int64, bool) {
	cost, err := strconv.ParseUint(string(value), 10, 63)
	if err != nil || int64(cost) > catalog.MaxQuantity {
		return 0, false
	}
	return int64(cost), true
}

func (c *call) journal(status int, cost func(*catalog.Charge) (int64, bool)) error {
	return c.withhold(c.ticket.Settle(c.use(status), cost))
}

func (c *call) use(status int) meter.Use {
	id := c.x.RequestID()
	// The ticket copies the id into the journal, and does not read it again.
	return meter.Use{Route: c.route.Match, Status: status, Request: unsafe.String(unsafe.SliceData(id), len(id))}
}

// withhold returns the journal's error if the reply must not leave, which on a shadow route is never.
func (c *call) withhold(err error) error {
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
