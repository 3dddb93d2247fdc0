package catalog_test

import (
	"encoding/json"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

func TestOffersSample(t *testing.T) {
	c := Must(catalog.Load(offersPath))(t)
	free := &catalog.Plan{Name: "free", Group: "personal", Quotas: map[string][]catalog.Quota{
		"calls": {{Limit: 1, Per: catalog.BillingMonth, Over: catalog.Block, Cap: catalog.Unlimited}},
	}}
	pro := &catalog.Plan{
		Name: "pro", Aliases: []string{"standard"}, Group: "personal", OperatorOnly: true,
		Expires: &catalog.Expiry{After: 30 * day, Into: free},
		Values: map[string]catalog.PlanValue{
			"history_days": "90", "saved_campaigns": `"unlimited"`, "white_label": "true", "tier": `"007"`,
			"rows": "100000", "share": "0.25", "label": `"Café Pro"`,
		},
		Modules: []string{"home", "sso"},
		Quotas: map[string][]catalog.Quota{
			"runs":  {{Limit: 3, Per: catalog.Rolling(7 * day), Over: catalog.Block, Cap: catalog.Unlimited}},
			"calls": {{Limit: 5000, Per: catalog.BillingPeriod, Over: catalog.Bill, Cap: catalog.Unlimited, StripeMeter: "overage", OptIn: true}},
			"posts": {{Over: catalog.Block, Cap: catalog.Unlimited}},
		},
	}
	Equal(t, "plans", c.Plans, []*catalog.Plan{pro, free})
	Equal(t, "add-ons", c.AddOns, []*catalog.AddOn{
		{Name: "more_posts", Plans: []*catalog.Plan{pro}, Adds: map[string]int64{"posts": 1000}, Modules: []string{"premium_support"}, Max: 10},
		{Name: "support", Plans: []*catalog.Plan{pro, free}, Modules: []string{"premium_support"}, Max: catalog.MaxAddOns},
	})
	Equal(t, "lifecycle", c.Lifecycle, catalog.Lifecycle{
		Trial:        &catalog.Trial{Plan: pro, Length: 14 * day, Without: []string{"sso"}, Then: free},
		PaymentGrace: 5 * day, CancelGrace: 7 * day, Retention: 60 * day, MaxPause: 30 * day,
		ReadOnly: catalog.ReadOnly{Methods: []string{"GET", "HEAD"}, Modules: []string{"home"}, Writable: []string{"billing"}},
	})
	Equal(t, "currency", c.Currency, "eur")
	Equal(t, "codes", c.Codes, map[string]string{"quota_exceeded": "LIMIT_REACHED"})
	Equal(t, "windows", c.Meter("calls").Windows, []catalog.Per{catalog.BillingMonth, catalog.BillingPeriod})
}

func TestAnAliasStandsForItsPlan(t *testing.T) {
	c := Must(parse(prelude + `add_ons: {more: {plans: old, modules: export}}
lifecycle: {trial: {plan: old, length: 1d, then: older}}
plans:
  promo: {expires: {after: 1d, into: older}}
  pro: {aliases: [old, older]}`))(t)
	for place, plan := range map[string]*catalog.Plan{
		"lookup": c.Plan("old"), "into": c.Plan("promo").Expires.Into, "add-on": c.AddOn("more").Plans[0],
		"trial": c.Lifecycle.Trial.Plan, "then": c.Lifecycle.Trial.Then,
	} {
		Equal(t, place, plan == c.Plans[1], true)
	}
}

func TestExpiriesMayMeet(t *testing.T) {
	c := Must(parse(prelude + `plans:
  a: {expires: {after: 1d, into: c}}
  b: {expires: {after: 1d, into: a}}
  c: {expires: {after: 1d, into: d}}
  d: {expires: }`))(t)
	Equal(t, "end", c.Plan("b").Expires.Into.Expires.Into.Expires.Into, &catalog.Plan{Name: "d", Quotas: map[string][]catalog.Quota{}})
}

func TestPlanValues(t *testing.T) {
	for _, layout := range [][2]string{{"{values: {v: ", "}}"}, {"\n  values:\n   v: ", "\n"}} {
		for text, want := range map[string]catalog.PlanValue{
			"90": "90", "0": "0", "-3": "-3", "+3": "3", "100_000": "100000", "12345678901234567890123": "12345678901234567890123",
			"0.25": "0.25", "1.10": "1.10", ".5": "0.5", "-.5": "-0.5", "1_000.5": "1000.5",
			"true": "true", "False": "false", "TRUE": "true",
			"yes": `"yes"`, "unlimited": `"unlimited"`, "007": `"007"`, "1e5": `"1e5"`, "0x10": `"0x10"`, ".inf": `".inf"`, "1.2.3": `"1.2.3"`,
			"100,000": "100000", "2027-01-31": `"2027-01-31"`, "12:30": `"12:30"`, "https://a.test/b": `"https://a.test/b"`,
			`"90"`: `"90"`, `'true'`: `"true"`, "!!str 90": `"90"`, `""`: `""`, `"null"`: `"null"`, `'a "b" \'`: `"a \"b\" \\"`,
		} {
			got := Must(parse(prelude + "plans:\n pro: " + layout[0] + text + layout[1]))(t).Plans[0].Values["v"]
			Equal(t, text, got, want)
			Equal(t, text+" is JSON", json.Valid([]byte(got)), true)
		}
	}
}

func TestBlocksAndYAMLAliasesKeepAValueAString(t *testing.T) {
	c := Must(parse(prelude + "plans:\n  pro:\n    values:\n      a: &text '7'\n      b: *text\n      c: |\n        7\n"))(t)
	Equal(t, "values", c.Plans[0].Values, map[string]catalog.PlanValue{"a": `"7"`, "b": `"7"`, "c": `"7"`})
}

func TestWindowSpellings(t *testing.T) {
	for text, want := range map[string]catalog.Per{
		"billing_period": catalog.BillingPeriod, "Billing_Month": catalog.BillingMonth,
		"rolling 7d": "rolling 7d", "rolling 7 days": "rolling 7d", "rolling 1w": "rolling 7d", "Rolling  168H": "rolling 7d", "rolling week": "rolling 7d",
		"rolling 1.5h": "rolling 90m", "rolling 1d12h": "rolling 36h", "rolling 1000ms": catalog.Rolling(time.Second), "rolling 366d": catalog.Rolling(366 * day),
	} {
		Equal(t, text, Must(parse(withQuotas("calls: {limit: 1, per: "+text+"}")))(t).Meter("calls").Windows, []catalog.Per{want})
	}
}

func TestCurrency(t *testing.T) {
	for text, want := range map[string]string{"usd": "usd", "EUR": "eur", "Jpy": "jpy", "xcg": "xcg"} {
		Equal(t, text, Must(parse("version: 1\ncurrency: "+text))(t).Currency, want)
	}
}

func TestRoles(t *testing.T) {
	type roles = []string
	for _, c := range []struct {
		keys        string
		see, change roles
	}{
		{"", roles{"owner", "admin"}, roles{"owner", "admin"}},
		{"see_billing: [finance, owner]", roles{"finance", "owner"}, roles{"owner"}},
		{"see_billing: finance", roles{"finance"}, nil},
		{"see_billing: []", nil, nil},
		{"change_billing: []", roles{"owner", "admin"}, nil},
		{"change_billing: [finance]", roles{"owner", "admin", "finance"}, roles{"finance"}},
		{"see_billing: [member], change_billing: [org:admin]", roles{"member", "org:admin"}, roles{"org:admin"}},
	} {
		Equal(t, c.keys, Must(parse("version: 1\nroles: {"+c.keys+"}"))(t).Roles, catalog.Roles{SeeBilling: c.see, ChangeBilling: c.change})
	}
}

func TestReadOnly(t *testing.T) {
	methods, modules := []string{"GET", "HEAD", "OPTIONS"}, []string{"public_api", "export"}
	for keys, want := range map[string]catalog.ReadOnly{
		"":                         {Methods: methods, Modules: modules},
		"methods: []":              {Modules: modules},
		"modules: []":              {Methods: methods},
		"methods: [get, PropFind]": {Methods: []string{"GET", "PROPFIND"}, Modules: modules},
		"writable: export":         {Methods: methods, Modules: modules, Writable: []string{"export"}},
	} {
		Equal(t, keys, Must(parse(prelude+"lifecycle: {read_only: {"+keys+"}}"))(t).Lifecycle.ReadOnly, want)
	}
}

func TestShadow(t *testing.T) {
	for _, c := range []struct {
		proxy, route string
		want         bool
	}{
		{"", "", false},
		{"", "shadow: true", true},
		{"shadow: true", "", true},
		{"shadow: true", "shadow: false", false},
		{"shadow: true", "public: true", false},
		{"shadow: true", "public: true, shadow: false", false},
	} {
		got := Must(parse(withRoute(c.route) + "\nproxy: {" + c.proxy + "}"))(t)
		Equal(t, c.proxy+" and "+c.route, got.Routes[0].Shadow, c.want)
	}
}
