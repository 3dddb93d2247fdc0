package catalog_test

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestEveryMistakeIsListedByLine(t *testing.T) {
	_, err := parse(`plans:
  growth:
    modules: [pubic_api]
    quotas:
      calls: {limt: 5, per: month}
version: 1
modules: [public_api]
meters:
  calls: {kind: conter}
`)
	Fails(t, err)
	Equal(t, "report", strings.Split(err.Error(), "\n"), []string{
		`t.yaml:3: plan "growth" names module "pubic_api", which is not declared; did you mean "public_api"?`,
		`t.yaml:5: quota "calls" in plan "growth" has the unknown key "limt"; did you mean "limit"?`,
		`t.yaml:9: kind of meter "calls" is "conter", which is not known; did you mean "counter"?`,
	})
}

func TestOneMistakeGivesOneMessage(t *testing.T) {
	upstream := func(keys string) string { return "version: 1\nupstreams: {api: {" + keys + "}}" }
	routes := func(patterns ...string) string {
		text := prelude + "routes:"
		for _, p := range patterns {
			text += fmt.Sprintf("\n  - {match: %q, upstream: api}", p)
		}
		return text
	}
	const billed = "calls: {limit: 1, per: day, over: bill, stripe_meter: m, "
	aliases := "a0: &a0 [x, x, x, x, x, x, x, x, x, x]"
	for i := range 20 {
		aliases += fmt.Sprintf("\na%d: &a%d [%s]", i+1, i+1, strings.Repeat(fmt.Sprintf("*a%d, ", i), 10))
	}
	for _, c := range []struct {
		text string
		line int
		says string
	}{
		{"", 1, `has no "version"`},
		{"version: 2\nnew_key: 1", 1, "not supported"},
		{"- a", 1, "the catalog is a list"},
		{"version: 1\nversion: 1", 2, "twice, first on line 1"},
		{"version: 1\nplans:\n  a:\n  a:", 4, "twice, first on line 3"},
		{"version: 1\nmeter: {calls: {}}\nplans: {a: {quotas: {calls: {limit: 1}}}}", 2, `did you mean "meters"?`},
		{"version: 1\nmodules: a, b\nplans: {a: {modules: [a]}}", 2, "not a valid module name"},
		{"version: 1\nmeters: {rate: {}}", 2, "another name"},
		{"version: 1\nmeters: {a: {metadata: [a, b, c, d, e, f, g, h, i]}}", 2, "more than 8 keys"},
		{"version: 1\nmeters: {a: {deny: {status: 200}}}", 2, "from 400 to 599"},
		{"version: 1\nplans: {'a:b': {}}", 2, "not a valid plan name"},
		{"version: 1\nplans: {" + strings.Repeat("a", 65) + ": {}}", 2, "1 to 64"},
		{"version: 1\nproxy: {trusted_proxies: [10.0.0.0/33]}", 2, "CIDR"},

		{"version: 1\nplans:\n\ta: {}", 3, "tab"},
		{"version: 1\r\nplans:\r\n  caf\xe9: {}", 3, "save the file as UTF-8"},
		{"version: 1\nplans:\n  a: {}\n\xa0\xa0b: {}", 4, "save the file as UTF-8"},
		{"plans:\xa0{}\nversion: 1", 1, "save the file as UTF-8"},
		{"version: 1\nplans:\n\u3000a: {}", 3, "full-width space"},
		{"version: 1\ncurrency：eur\nplans: {}", 2, "full-width colon"},
		{"version: 1\nmodules:\n  – a\n  – b", 3, `with "- "`},
		{"version: 1\nroutes:\n  – match: /v1/\n    upstream: api", 3, `with "- "`},
		{"version: 1\nsettings: {}", 2, "roles, codes, proxy"},
		{prelude + "plans:\n  a: {group: main}\n  b: {group: Main, falls_to: a}", 7, `"main" is not "Main"`},
		{prelude + "plans:\n  a: {group: main}\n  b: {group: ｍａｉｎ, falls_to: a}", 7, "not a valid group name"},
		{withPlan("{x-base: 1}"), 5, "unknown key"},
		{withPlan("{rate: {limit: 1, Limit: 2}}"), 5, "twice"},
		{withPlan("{rate: {limit: 100, 000}}"), 5, "no space after the comma"},
		{withPlan("{stripe_prices: [{key: p, amount: 1.200, per: year}]}"), 5, "thousands"},
		{withQuotas("calls: {limit: 3, per: rolling 1.000 days}"), 5, "thousands"},
		{"version: 1\nmodules: [“a”]", 2, "curly quotes"},
		{"version: 1\nplans:\n  a: {rate: {limit: 1}\n  b: {}", 3, "never closed"},
		{"version: 1\nmodules: \"a\nplans: {}", 2, "close the quote"},
		{"version: 1\nplans:\n    a: {}\n  b: {}", 4, "indentation"},
		{"version: 1\n---\nplans: {}", 2, "second YAML document"},
		{"version: 1\nplans: {a: *base}", 2, "no anchor"},
		{"version: 1\nplans: &p {a: *p}", 2, "no anchor"},
		{"version: 1\nplans: !include p.yaml", 2, "tag"},
		{strings.Repeat("#", 1<<20+1), 1, "larger than 1 MiB"},
		{strings.Repeat("[", 10_000), 1, "nested"},
		{strings.Repeat("- ", 10_000) + "a", 1, "nested"},
		{"plans:\n" + strings.Repeat("  a:\n", 5001), 2, "more than 5000 entries"},
		{"version: " + strings.Repeat("1", 3000), 1, "longer than"},
		{"```yaml\nversion: 1\n```", 1, "Markdown fence"},
		{aliases, 6, "aliases are expanded"},

		{upstream(""), 2, `has no "urls"`},
		{upstream("urls: []"), 2, "is empty"},
		{upstream("urls: ['api.test:80']"), 2, "not an http or https URL"},
		{upstream("urls: ['http://api.test/v1']"), 2, "has a path"},
		{upstream("urls: ['http://api.test?a=1']"), 2, "has a query"},
		{upstream("urls: ['http://u:p@api.test']"), 2, "password"},
		{upstream("urls: ['http://api.test:70000']"), 2, "port"},
		{upstream("urls: ['http://api.test'], timeout: 0s"), 2, "too short"},
		{upstream("urls: ['http://api.test'], ca_file: absent.pem"), 2, "cannot be read"},
		{upstream("urls: ['http://api.test'], ca_file: " + samplePath), 2, "no certificate"},
		{upstream("urls: ['http://api.test'], health: {path: up}"), 2, `starts with "/"`},

		{routes("/a/{x}", "/a/{y}"), 7, `same requests as route "/a/{x}" on line 6`},
		{routes("/a/{x}", "/c/d", "/{y}/b"), 8, `overlaps route "/a/{x}" on line 6`},
		{routes("/a/{x"), 6, "not a valid pattern: bad wildcard"},
		{routes("v1/items"), 6, "has no path"},
		{routes("GET POST /a"), 6, "one route for each method"},
		{routes("https://api.test/a"), 6, "scheme"},
		{routes("/a/*"), 6, "{name}"},
		{routes("/a//b"), 6, "segment"},
		{routes("GET /_tollgate/x"), 6, "reserved"},
		{routes("api.test/%5Ftollgate/"), 6, "reserved"},
		{withRoute("public: true, module: export"), 5, "is public"},
		{withRoute("public: true, charge: {calls: 1}"), 5, "is public"},
		{withRoute("public: maybe"), 5, "true or false"},
		{withRoute("charge: {Calls: 1}"), 5, `did you mean "calls"?`},
		{withRoute("charge: {seats: 1}"), 5, "is a gauge"},
		{withRoute("charge: {calls: 0}"), 5, "from 1 to 1000000000000"},
		{withRoute("charge: {calls: 1000000000001}"), 5, "out of range"},
		{withRoute("charge: {calls: {response_header: X-N}}"), 5, `no "reserve"`},
		{withRoute("charge: {calls: {reserve: 1, response_header: X N}}"), 5, "header name"},
		{withRoute("statuses: [404-400]"), 5, "rising range"},

		{withPlan("{rate: {limit: 0}}"), 5, "out of range"},
		{withPlan("{rate: {limit: 1, burst: 0}}"), 5, "out of range"},
		{withPlan("{rate: {limit: 1000000001}}"), 5, "nanosecond"},
		{withPlan("{rate: {limit: 1, per: 1d, burst: 32}}"), 5, "31 days"},
		{withPlan("{rate: {limit: 1, per: 1d, burst: 1e15}}"), 5, "31 days"},
		{withPlan("{rate: {limit 5}}"), 5, `a space after "limit"`},
		{prelude + "plans:\n  a: {stripe_prices: [p]}\n  b: {stripe_prices: [p]}", 7, `belongs to plan "a" on line 6`},
		{withQuotas("seats: 3"), 5, "write a mapping"},
		{withQuotas("seats: {limit: 3, per: day}"), 5, "never resets"},
		{withQuotas("seats: {limit: 3, over: bill, stripe_meter: m}"), 5, "only blocks"},
		{withQuotas("seats: [{limit: 3}, {limit: 4}]"), 5, "only one"},
		{withQuotas("logins: {limit: 3}"), 5, "is free"},
		{withQuotas("calls: {limit: 3}"), 5, `has no "per"`},
		{withQuotas("calls: {limit: 3, per: monthly}"), 5, `did you mean "month"?`},
		{withQuotas("calls: {limit: 3, per: day, over: hold}"), 5, "through a webhook, but the catalog has none; add notices"},
		{withQuotas("calls: {limit: 3, per: day, over: bil, stripe_meter: m}"), 5, `did you mean "bill"?`},
		{withQuotas("calls: {limit: 3, per: day, over: bill}"), 5, `no "stripe_meter"`},
		{withQuotas("calls: {limit: 3, per: day, cap: 1, unit_price: 1}"), 5, `add "over: bill"`},
		{withQuotas("calls: {limit: unlimited, over: bill, stripe_meter: m}"), 5, "is unlimited"},
		{withQuotas("calls: [{limit: 3, per: day}, {limit: 4, per: day}]"), 5, "two limits per day"},
		{withQuotas("calls: [{limit: 3, per: day, over: bill, stripe_meter: m}, {limit: 4, per: week, over: bill, stripe_meter: m}]"), 5, "bills twice"},
		{withQuotas(billed + "unit_price: 0,002}"), 5, "decimal point"},
		{withQuotas(billed + "unit_price: -1}"), 5, "negative"},
		{withQuotas(billed + "unit_price: 0.0000000000001}"), 5, "12 decimal places"},
	} {
		t.Run(c.says, func(t *testing.T) {
			_, err := parse(c.text)
			Fails(t, err, fmt.Sprintf("t.yaml:%d: ", c.line), c.says)
			Equal(t, err.Error(), strings.Count(err.Error(), "\n"), 0)
		})
	}
}
