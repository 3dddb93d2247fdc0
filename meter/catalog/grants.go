package catalog

import (
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/yamltree"
)

// A Grant is a pack of credits, or modules for a time, that an org can buy or be given.
type Grant struct {
	Name    string
	Plans   []*Plan          // those on which it is sold
	Credits map[string]int64 // by counter
	Modules []string
	Lasts   Lifespan
	// Rollover is how many unspent credits of each meter last as long again.
	Rollover int64
	// Billable marks the use of its credits as billable in verdicts.
	Billable      bool
	StripePrices  []Price  // one-time prices that buy it
	StripeCoupons []string // coupons that bring it
}

// A Lifespan runs to the end of a window, or for a time. The zero one never ends.
type Lifespan struct {
	Window Per
	Length time.Duration
}

// End is when a lifespan that starts at a time is over, or the zero time.
func (l Lifespan) End(start time.Time, cycle Cycle) time.Time {
	switch {
	case l.Window != "":
		return l.Window.At(start, cycle).End
	case l.Length > 0:
		return start.Add(l.Length)
	default:
		return time.Time{}
	}
}

// Grant finds a grant by name. It is nil if there is none.
func (c *Catalog) Grant(name string) *Grant {
	if i := slices.IndexFunc(c.Grants, func(g *Grant) bool { return g.Name == name }); i >= 0 {
		return c.Grants[i]
	}
	return nil
}

func (r *reader) readGrants(v value, plans []*Plan) (grants []*Grant) {
	entries, _ := v.entries("write a mapping, such as more_posts: {credits: {posts: 100}, lasts: billing_period}")
	for _, e := range entries {
		e.checkName("grant", e.key)
		grants = append(grants, r.readGrant(e.key, e.called(named("grant", e.key)), plans))
	}
	return grants
}

func (r *reader) readGrant(name string, v value, plans []*Plan) *Grant {
	f := v.fields(grantKeys)
	g := &Grant{
		Name: name, Plans: r.readEligiblePlans(f.get("plans"), plans), Credits: r.readCredits(f.get("credits")),
		Lasts: readLifespan(f.get("lasts")), Billable: f.get("billable").flag(), StripePrices: r.readPrices(f.get("stripe_prices"), grantPriceKeys),
	}
	g.Modules, _ = r.readModuleList(f.get("modules"))
	g.Rollover, _ = f.get("rollover").whole(1, MaxQuantity)
	coupons, _ := f.get("stripe_coupons").distinct("coupon")
	for _, coupon := range coupons {
		g.StripeCoupons = append(g.StripeCoupons, coupon.Text)
	}
	switch noCredits := f.get("credits").holdsNothing(); {
	case noCredits && f.get("modules").holdsNothing():
		v.fail(`give it "credits" or "modules", such as credits: {posts: 100}`, "%s gives nothing", v)
	case g.Rollover > 0 && (noCredits || !f.get("lasts").given()):
		f.get("rollover").fail(`add "credits" and "lasts", or remove "rollover"`, "%s has a rollover, but no credits that expire", v)
	}
	return g
}

func (r *reader) readCredits(v value) map[string]int64 {
	entries, _ := v.entries("write a mapping from meter to units, such as {posts: 100}")
	credits := map[string]int64{}
	for _, e := range entries {
		credits[e.key], _ = e.called("the credits of "+v.owner+" on "+named("meter", e.key)).whole(1, MaxQuantity)
		if meter, ok := r.meters.find(e, v.owner, e.key); ok && (meter.Free || meter.Kind == Gauge) {
			e.fail("credit a counter that has a limit; an add-on raises a gauge's", "%s has credits on meter %q, which is free or a gauge", v.owner, e.key)
		}
	}
	return credits
}

var grantWindows = []Per{BillingPeriod, BillingMonth, Day, Week, Month, Year}

func readLifespan(v value) Lifespan {
	if v.is(yamltree.Scalar) && strings.ContainsAny(v.Text, digits) {
		return Lifespan{Length: v.durationOr(0, time.Second)}
	}
	return Lifespan{Window: keyword(v, "", grantWindows)}
}
