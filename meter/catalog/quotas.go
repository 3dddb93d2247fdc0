package catalog

import (
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/yamltree"
)

const maxRollingSpan = 366 * day

var (
	// The last stands for every rolling window in messages.
	quotaWindows = []Per{Hour, Day, Week, Month, Year, Lifetime, BillingPeriod, BillingMonth, Rolling(7 * day)}
	quotaOvers   = []Over{Block, Warn, Hold, Bill}
)

// readQuotas also reports whether it knows every meter that v lists.
func (r *reader) readQuotas(v value) (map[string][]Quota, bool) {
	entries, complete := v.entries("write a mapping from meter to quota, such as seats: {limit: 3}")
	quotas := map[string][]Quota{}
	for _, e := range entries {
		meter, ok := r.meters.find(e, v.owner, e.key)
		if !ok {
			complete = false
			meter = &Meter{} // of no kind, so only the rules for every kind apply
		}
		if meter.Free {
			e.fail(`remove the quota, or "free" from the meter`, "%s puts a quota on meter %q, which is free", v.owner, e.key)
			continue
		}
		quotas[e.key] = readMeterQuotas(e.called(named("quota", e.key)+" in "+v.owner), meter.Kind)
		if slices.ContainsFunc(quotas[e.key], func(q Quota) bool { return q.Over == Hold }) {
			if meter.Holds = true; !r.firstHold.given() {
				r.firstHold = e
			}
		}
	}
	return quotas, complete
}

func readMeterQuotas(v value, kind Kind) []Quota {
	items := v.items()
	if v.readable() && len(items) == 0 {
		v.fail("write {limit: unlimited} or a number, or leave the meter out of the plan", "%s is empty", v)
	}
	var quotas []Quota
	windowLines := map[Per]int{}
	billLine := 0
	for i, item := range items {
		if !item.shaped(yamltree.Mapping, "write a mapping, such as {limit: 1000, per: month} or {limit: unlimited}") {
			continue
		}
		q := readQuota(item, kind)
		first, shared := windowLines[q.Per]
		switch {
		case kind == Gauge && i > 0:
			item.fail("keep one", "%s has a second limit, but a gauge has only one", v)
		case shared && q.Per != "":
			item.fail("keep one for each window", "%s has two limits per %s, the first on line %d", v, q.Per, first)
		case q.Over == Bill && billLine > 0:
			item.fail("bill in one window, and block or warn in the others", "%s bills twice, first on line %d", v, billLine)
		}
		if !shared {
			windowLines[q.Per] = item.line
		}
		if q.Over == Bill && billLine == 0 {
			billLine = item.line
		}
		quotas = append(quotas, q)
	}
	return quotas
}

func readQuota(v value, kind Kind) Quota {
	f := v.fields(quotaKeys)
	limit, limitRead := f.need("limit", "add one such as limit: 1000, or limit: unlimited").limit()
	q := Quota{Limit: limit, Over: keyword(f.get("over"), Block, quotaOvers), Cap: Unlimited}

	switch per := f.get("per"); {
	case kind == Gauge:
		if per.readable() {
			per.fail(`remove "per"`, "%s has a window, but a gauge never resets", v)
		}
		if q.Over != Block && q.Over != "" {
			f.get("over").fail(`remove "over"`, "%s has over: %s, but a gauge only blocks", v, q.Over)
			q.Over = ""
		}
	case per.given():
		q.Per = readWindow(per)
	case limit == Unlimited:
		q.Per = Month
	case limitRead && kind == Counter:
		f.need("per", "say when it resets, such as per: month, or per: lifetime for never")
	}

	switch q.Over {
	case Bill:
		readBilling(f, &q)
	case "": // already reported
	default:
		refuseBilling(f, kind)
	}
	return q
}

func readWindow(v value) Per {
	const word = "rolling"
	if !v.is(yamltree.Scalar) || len(v.Text) < len(word) || !strings.EqualFold(v.Text[:len(word)], word) {
		return keyword(v, "", quotaWindows)
	}
	const mend = "write whole seconds from 1s to 366d, such as rolling 7d or rolling 90m"
	length := strings.TrimSpace(v.Text[len(word):])
	total, ok := parseNanoseconds(length)
	switch {
	case length == "" || !ok:
		v.fail(`write "rolling", a number and a unit (s, m, h, d or w), such as rolling 30d`, "%s is %.64q, which has no duration after \"rolling\"", v, v.Text)
	case dottedDays.MatchString(length):
		v.fail(dottedMend, dottedFault, v, v.Text)
	case total.LessThan(nanoseconds(time.Second)):
		v.fail(mend, "%s is %.64q, which is too short", v, v.Text)
	case total.GreaterThan(nanoseconds(maxRollingSpan)):
		v.fail(mend, "%s is %.64q, which is too long", v, v.Text)
	case !total.Mod(nanoseconds(time.Second)).IsZero():
		v.fail(mend, "%s is %.64q, which has a fraction of a second", v, v.Text)
	default:
		return Rolling(time.Duration(total.IntPart()))
	}
	return ""
}

func readBilling(f fields, q *Quota) {
	if q.Per.Span() > 0 {
		f.get("over").fail("block or warn here, and bill in a window that ends, such as per: billing_period", "%s bills overage, but a rolling quota cannot bill", f.of)
		return
	}
	if q.Limit == Unlimited {
		f.get("limit").fail("give the number of units included, or 0 to bill them all", "%s bills overage but is unlimited", f.of)
	}
	q.StripeMeter, _ = f.need("stripe_meter", "over: bill needs the event name of the Stripe meter that takes the overage").text()
	q.UnitPrice = f.get("unit_price").price()
	q.OptIn = f.get("opt_in").flag()
	if most, ok := f.get("cap").limit(); ok {
		q.Cap = most
	}
}

// refuseBilling names only the first key, since one "over: bill" mends all.
func refuseBilling(f fields, kind Kind) {
	mend := `add "over: bill", or remove cap, stripe_meter, unit_price and opt_in`
	if kind == Gauge {
		mend = "remove cap, stripe_meter, unit_price and opt_in, since a gauge only blocks"
	}
	for _, key := range []string{"cap", "stripe_meter", "unit_price", "opt_in"} {
		if v := f.get(key); v.readable() {
			v.fail(mend, "%s has %q but does not bill overage", f.of, key)
			return
		}
	}
}
