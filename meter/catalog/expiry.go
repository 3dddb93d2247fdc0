package catalog

import (
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/yamltree"
)

func (r *reader) readExpiry(v value) *Expiry {
	if !v.given() || v.is(yamltree.Null) {
		return nil
	}
	f := v.fields(expiryKeys)
	expiry := &Expiry{After: f.need("after", "say how long the plan lasts, such as after: 30d").durationOr(0, time.Second)}
	expiry.Into, _ = r.plans.read(f.need("into", "name the plan that follows it"))
	return expiry
}

// refuseExpiryCycles reports each cycle once. expiries holds each plan's key.
func refuseExpiryCycles(plans []*Plan, expiries []value) {
	visited := map[*Plan]bool{}
	for _, plan := range plans {
		var path []string
		for plan != nil && plan.Expires != nil && !visited[plan] {
			visited[plan] = true
			path = append(path, plan.Name)
			plan = plan.Expires.Into
		}
		if plan == nil {
			continue
		}
		if start := slices.Index(path, plan.Name); start >= 0 {
			at := expiries[slices.Index(plans, plan)]
			at.fail("end with a plan that does not expire", "%s expires in a cycle: %.200s", at.owner, strings.Join(append(path[start:], plan.Name), " into "))
		}
	}
}
