package catalog_test

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestOneMistakeInAnOfferGivesOneMessage(t *testing.T) {
	per := func(window string) string { return withQuotas("calls: {limit: 1, per: " + window + "}") }
	plans := func(lines ...string) string { return prelude + "plans:\n  " + strings.Join(lines, "\n  ") }
	expires := func(plan, into string) string { return plan + ": {expires: {after: 1d, into: " + into + "}}" }
	// These put their keys on line 6.
	const twoPlans = prelude + "plans: {pro: {aliases: [old], modules: [export], quotas: {seats: {limit: 0}}}, free: {}}\n"
	addOn := func(keys string) string { return twoPlans + "add_ons: {more: {" + keys + "}}" }
	lifecycle := func(keys string) string { return twoPlans + "lifecycle: {" + keys + "}" }
	countdown := func(kind, steps string) string {
		return "version: 1\nmeters: {a: {kind: " + kind + ", over_capacity: " + steps + "}}"
	}
	slot := func(keys string) string {
		return "version: 1\nmeters: {a: {kind: gauge}, b: {kind: gauge}, calls: {}}\nadd_ons: {more: {" + keys + "}}"
	}
	for _, c := range []struct {
		text string
		line int
		says string
	}{
		{countdown("counter", "{lock_after: 1d}"), 2, "only a gauge with a limit"},
		{"version: 1\nmeters: {a: {kind: gauge, outage: pass}}", 2, "a gauge cannot move without the store"},
		{"version: 1\nmeters: {a: {outage: allow}}", 2, "pass"},
		{countdown("gauge", "{}"), 2, "is empty"},
		{countdown("gauge", "7d"), 2, "with the keys lock_after, archive_after"},
		{countdown("gauge", "{lock_after: 0}"), 2, "at least 1s"},
		{countdown("gauge", "{lock_after: 7d, archive_after: 1w}"), 2, "archives no later than it locks"},
		{slot("bundle: {b: 2}"), 3, "is not a slot for one holding"},
		{slot("adds: {a: 2}, bundle: {b: 2}"), 3, "is not a slot for one holding"},
		{slot("adds: {calls: 1}, bundle: {b: 2}"), 3, "is not a slot for one holding"},
		{slot("adds: {a: 1}, bundle: {calls: 2}"), 3, `bundles meter "calls", which is not a gauge`},
		{slot("adds: {a: 1}, bundle: {a: 2}"), 3, `bundles meter "a", which add-on "more" is a slot of`},
		{slot("adds: {a: 1}, bundle: {seats: 2}"), 3, "not declared"},
		{slot("adds: {a: 0}, bundle: {b: 2}"), 3, `adds to meter "a"`},

		{prelude + "currency: $", 5, "not an ISO 4217 code"},
		{prelude + "currency: uds", 5, "such as usd or eur"},
		{prelude + "codes: {quota_exceded: X}", 5, `did you mean "quota_exceeded"?`},
		{prelude + "codes: {rate_limited: slow down}", 5, "not a valid code name"},
		{prelude + "codes: [X]", 5, "codes is a list"},
		{prelude + "roles: {see_billing: [a, a]}", 5, `lists role "a" twice`},
		{prelude + "roles:\n  see_billing: a, b", 6, "not a valid role name"},
		{prelude + "roles:\n  change_billing:", 6, "has no value"},
		{prelude + "proxy: {shadow: maybe}", 5, "true or false"},
		{withRoute("public: true, shadow: true"), 5, "no refusal to shadow"},

		{plans("a: {aliases: [b]}", "b: {}"), 6, `alias "b", which is the name of a plan`},
		{plans("a: {aliases: [a]}"), 6, `alias "a", which is the name of a plan`},
		{plans("a: {aliases: [x]}", "b: {aliases: [x]}"), 7, `belongs to plan "a"`},
		{plans("a: {aliases: [x, x]}"), 6, `lists alias "x" twice`},
		{plans("a: {aliases: 'x, y'}", expires("b", "x")), 6, "not a valid alias name"},
		{withPlan("{group: my group}"), 5, "not a valid group name"},
		{withPlan("{operator_only: 2}"), 5, "true or false"},
		{withPlan("{falls_to: q}, q: {}"), 5, "not a lower plan"},
		{withPlan("{}, q: {group: g, falls_to: pro}"), 5, "outside its group"},
		{plans("a: {expires: {into: b}}", "b: {}"), 6, `has no "after"`},
		{plans("a: {expires: {after: 0, into: b}}", "b: {}"), 6, "at least 1s"},
		{withPlan("{expires: {after: 1d}}"), 5, `has no "into"`},
		{withPlan("{expires: 30d}"), 5, "with the keys after, into"},
		{plans(expires("a", "fre"), "free: {}"), 6, `did you mean "free"?`},
		{plans(expires("a", "a")), 6, "cycle: a into a"},
		{plans(expires("a", "b"), expires("b", "c"), expires("c", "b"), expires("d", "c")), 7, "cycle: b into c into b"},
		{withPlan("{values: [a]}"), 5, "write a mapping"},
		{withPlan("{values: {a: [1]}}"), 5, `value "a" of plan "pro" is a list`},
		{withPlan("{values: {a: null}}"), 5, "has no value"},
		{withPlan("{values: {a b: 1}}"), 5, "not a valid value name"},

		{per("rolling"), 5, "no duration"},
		{per("rolling 7"), 5, "no duration"},
		{per("rolling 1M"), 5, "no duration"},
		{per("rolling 0"), 5, "too short"},
		{per("rolling 999ms"), 5, "too short"},
		{per("rolling 366d1s"), 5, "too long"},
		{per("rolling 1.5s"), 5, "fraction of a second"},
		{per("roling 7d"), 5, `did you mean "rolling 7d"?`},
		{per("30d"), 5, "billing_month, rolling 7d"},
		{per("billing period"), 5, `did you mean "billing_period"?`},
		{per("rolling 7d, over: bill"), 5, "a rolling quota cannot bill"},
		{per("day, opt_in: true"), 5, `has "opt_in" but does not bill`},
		{withQuotas("calls: [{limit: 1, per: rolling 1w}, {limit: 2, per: rolling 7 days}]"), 5, "two limits per rolling 7d"},

		{addOn(""), 6, "adds nothing"},
		{addOn("adds: {}, modules: []"), 6, "adds nothing"},
		{addOn("add: {seats: 1}"), 6, `did you mean "adds"?`},
		{addOn("adds: {seats: 1}"), 6, `no quota in plan "free"; list the meter in the quotas of every eligible plan (limit: 0 will do)`},
		{addOn("adds: {seat: 1}"), 6, `did you mean "seats"?`},
		{addOn("adds: {logins: 1}"), 6, "is free"},
		{addOn("plans: pro, adds: {seats: 0}"), 6, "from 1 to 1000000000000"},
		{addOn("plans: pro, adds: {seats: unlimited}"), 6, "not a whole number"},
		{addOn("plans: [], modules: export"), 6, "is empty"},
		{addOn("plans: [por], adds: {seats: 1}"), 6, `did you mean "pro"?`},
		{addOn("plans: [pro, old], modules: export"), 6, "once by an alias"},
		{addOn("modules: exprot"), 6, `did you mean "export"?`},
		{addOn("modules: export, max: 0"), 6, "from 1 to 100000"},
		{addOn("modules: export, max: 100_001"), 6, "out of range"},
		{twoPlans + "add_ons: {a b: {modules: export}}", 6, "not a valid add-on name"},
		{withQuotas("seat: {limit: 1}") + "\nadd_ons: {more: {adds: {seats: 1}}}", 5, `did you mean "seats"?`},

		{lifecycle("trial: {length: 1d}"), 6, `has no "plan"`},
		{lifecycle("trial: {plan: pro}"), 6, `has no "length"`},
		{lifecycle("trial: {plan: pro, length: 0}"), 6, "too short"},
		{lifecycle("trial: {plan: scale, length: 1d, without: export}"), 6, "not declared; use one of: pro, free"},
		{lifecycle("trial: {plan: pro, length: 1d, then: nothing}"), 6, `names plan "nothing"`},
		{lifecycle("trial: {plan: pro, length: 1d, without: sso}"), 6, `names module "sso"`},
		{lifecycle("trial: {plan: pro, length: 1d, without: public_api}"), 6, `plan "pro" does not include`},
		{withPlan("{modules: exprot}") + "\nlifecycle: {trial: {plan: pro, length: 1d, without: export}}", 5, `did you mean "export"?`},
		{prelude + "plans: [pro]\nlifecycle: {trial: {plan: pro, length: 1d}}", 5, "is a list"},
		{lifecycle("cancel_grace: 7"), 6, "not a duration"},
		{lifecycle("retention: 3 months"), 6, "not a duration"},
		{lifecycle("max_pause: 0"), 6, "too short"},
		{lifecycle("read_only: {methods: GET HEAD}"), 6, "not an HTTP method"},
		{lifecycle("read_only: {methods: [GET, get]}"), 6, `method "GET" twice`},
		{lifecycle("read_only: {modules: ~}"), 6, "remove the key for the default"},
		{lifecycle("read_only: {modules: home}"), 6, `names module "home"`},
		{lifecycle("read_only: {writable: billing}"), 6, `names module "billing"`},
	} {
		t.Run(c.says, func(t *testing.T) {
			_, err := parse(c.text)
			Fails(t, err, fmt.Sprintf("t.yaml:%d: ", c.line), c.says)
			Equal(t, err.Error(), strings.Count(err.Error(), "\n"), 0)
		})
	}
}
