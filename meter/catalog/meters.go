package catalog

import (
	"slices"
	"strings"
)

func (r *reader) readMeters(v value) []*Meter {
	entries, ok := v.entries("write a mapping, such as api_requests: {kind: counter}")
	r.meters.partial = !ok
	var meters []*Meter
	for _, e := range entries {
		if e.key == "rate" {
			e.fail("give the meter another name", `the name "rate" is kept for the rate limit in RateLimit headers`)
		}
		f := e.called(named("meter", e.key)).fields("kind", "free", "deny")
		m := &Meter{
			Name: e.key,
			// Kind is empty after a mistake, and the rules that depend on it rest.
			Kind: keyword(f.get("kind"), Counter, []Kind{Counter, Gauge}),
			Free: f.get("free").flag(),
			Deny: readDeny(f.get("deny")),
		}
		r.meters.add(e, m.Name, m)
		meters = append(meters, m)
	}
	slices.SortFunc(meters, func(a, b *Meter) int { return strings.Compare(a.Name, b.Name) })
	for i, m := range meters {
		m.Index = i
	}
	return meters
}

func readDeny(v value) Deny {
	f := v.fields("status", "code")
	status, _ := f.get("status").whole(400, 599)
	return Deny{Status: int(status), Code: f.get("code").name("code")}
}

// collectWindows tells each counter the windows that the plans put on it.
func collectWindows(c *Catalog) {
	for _, m := range c.Meters {
		if m.Kind != Counter {
			continue
		}
		for _, p := range c.Plans {
			for _, q := range p.Quotas[m.Name] {
				m.Windows = append(m.Windows, q.Per)
			}
		}
		if len(m.Windows) == 0 {
			m.Windows = []Per{Month}
		}
		m.Windows = sortedOnce(m.Windows)
	}
}

func sortedOnce(windows []Per) []Per {
	slices.Sort(windows)
	return slices.Clip(slices.Compact(windows))
}
