package catalog

import (
	"slices"
	"strings"
	"time"
)

var (
	meterKinds  = []Kind{Counter, Gauge}
	outageWords = []string{"refuse", "pass"}
)

func (r *reader) readMeters(v value) []*Meter {
	entries, ok := v.entries("write a mapping, such as api_requests: {kind: counter}")
	r.meters.partial = !ok
	var meters []*Meter
	for _, e := range entries {
		if e.key == "rate" {
			e.fail("give the meter another name", `the name "rate" is kept for the rate limit in RateLimit headers`)
		}
		f := e.called(named("meter", e.key)).fields(meterKeys)
		m := &Meter{
			Name: e.key,
			// Kind is empty after a mistake, and the rules that depend on it rest.
			Kind:     keyword(f.get("kind"), Counter, meterKinds),
			Free:     f.get("free").flag(),
			Deny:     readDeny(f.get("deny")),
			Metadata: readMetadataKeys(f.get("metadata")),
		}
		m.OverCapacity = readCountdown(f.get("over_capacity"), m)
		m.PassesOutage = readOutage(f.get("outage"), m)
		r.meters.add(e, m.Name, m)
		meters = append(meters, m)
	}
	slices.SortFunc(meters, func(a, b *Meter) int { return strings.Compare(a.Name, b.Name) })
	for i, m := range meters {
		m.Index = i
	}
	return meters
}

// maxMetadataKeys is as many as one report can filter by.
const maxMetadataKeys = 8

func readMetadataKeys(v value) (keys []string) {
	items, _ := v.distinct("metadata key")
	for _, item := range items {
		keys = append(keys, item.name("metadata key"))
	}
	if len(keys) > maxMetadataKeys {
		v.fail("keep those that reports need; events still carry the others", "%s has more than %d keys", v, maxMetadataKeys)
	}
	return keys
}

func readCountdown(v value, m *Meter) Countdown {
	f := v.fields(countdownKeys)
	c := Countdown{f.get("lock_after").durationOr(0, time.Second), f.get("archive_after").durationOr(0, time.Second)}
	switch {
	case !v.readable():
	case m.Kind == Counter || m.Free:
		v.fail(`remove "over_capacity"`, "%s has a countdown, but only a gauge with a limit can be over capacity", v.owner)
	case v.holdsNothing():
		v.fail("write {lock_after: 7d, archive_after: 30d}, or either", "%s is empty", v)
	case c.ArchiveAfter > 0 && c.ArchiveAfter <= c.LockAfter:
		v.fail(`make "archive_after" the longer, or remove "lock_after"`, "%s archives no later than it locks", v)
	}
	return c
}

func readOutage(v value, m *Meter) (passes bool) {
	passes = keyword(v, "refuse", outageWords) == "pass"
	if passes && m.Kind == Gauge {
		v.fail(`remove "outage"`, "%s passes in an outage, but a gauge cannot move without the store", v.owner)
	}
	return passes
}

func readDeny(v value) Deny {
	f := v.fields(denyKeys)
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
