package catalog_test

import (
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

func TestHowAFileIsSavedChangesNothing(t *testing.T) {
	sample := "# Café\n" + string(Must(os.ReadFile(samplePath))(t))
	encoded := func(e encoding.Encoding) string { return Must(e.NewEncoder().String(sample))(t) }
	for name, text := range map[string]string{
		"BOM":              "\ufeff" + sample,
		"UTF-16 LE":        encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16 BE":        encoded(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16, no BOM":   encoded(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-32":           encoded(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"Windows-1252":     encoded(charmap.Windows1252),
		"CRLF":             strings.ReplaceAll(sample, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(sample, "\n", "\r"),
		"tabs as spacing":  strings.NewReplacer(": ", ":\t", "\n", "\t\n\t\n").Replace(sample),
		"no-break spaces":  strings.ReplaceAll(sample, " ", "\u00a0"),
		"document markers": "%YAML 1.2\n---\n" + sample + "...\n---\n# nothing\n",
		"BOM twice":        "\ufeff\ufeff" + sample,
		"Shift JIS":        strings.NewReplacer("Café", "\x95\x5c", "order", "\x95\x5c").Replace(sample), // ends in a backslash's byte
		"no quotes":        strings.ReplaceAll(sample, `"`, ""),
		"letter case":      strings.NewReplacer("gauge", "Gauge", "per: month", "Per: MONTH", "unlimited", "Unlimited", "true", "TRUE", "POST", "post").Replace(sample),
	} {
		t.Run(name, func(t *testing.T) { Equal(t, "catalog", Must(parse(text))(t), sampleCatalog()) })
	}
}

func TestLimitSpellings(t *testing.T) {
	layouts := []string{
		withQuotas("calls: {limit: LIMIT, per: day}"),
		withQuotas("calls: {per: day,limit: LIMIT}"),
		withQuotas("calls: {\n  per: day,\n  limit: LIMIT\n }"),
		prelude + "plans:\n  pro:\n    quotas:\n      calls:\n        limit: LIMIT # units\n        per: day",
	}
	for _, layout := range layouts {
		for text, want := range map[string]int64{
			"0": 0, "100_000": 100_000, "100,000": 100_000, "1,080,009": 1_080_009, "100 000": 100_000, `"100,000"`: 100_000, "+5": 5,
			"1,00,000": 100_000, "100'000": 100_000, "100’000": 100_000, "100\u202f000": 100_000, "&n 100,000": 100_000, "UNLIMITED": catalog.Unlimited,
			"1e6": 1_000_000, "2.5E+3": 2500, "100.0": 100, "1e15": catalog.MaxLimit, "999999999999999": catalog.MaxLimit - 1, "!!int 7": 7,
		} {
			c := Must(parse(strings.Replace(layout, "LIMIT", text, 1)))(t)
			Equal(t, text, c.Plans[0].Quotas["calls"][0].Limit, want)
		}
		for text, want := range map[string]string{
			"010": "octal", "1.5": "not a whole number", "1,5": "not a whole number", "100.000": "thousands", "10k": "not a whole number",
			"0x10": "not a whole number", ".inf": `or "unlimited"`, "-1": `or "unlimited"`, "1000000000000001": "out of range",
			"18446744073709551617": "out of range", "1e999999999": "not a whole number", "~": "has no value", "100, 200": "200",
			"1.000": "thousands", "1.000.000": "thousands", "0,100": "not a whole number", "1,0000": "not a whole number", "100,000.5": "not a whole number",
			"1,000k": "suffix", "1.5M": "suffix", "50 GB": "suffix", "100/day": "suffix", "1e-1": "not a whole number", "0o10": "not a whole number",
			"1:30": "not a whole number", "１００": "not a whole number", "100\xa0000": "UTF-8", "no": "not a whole number",
		} {
			_, err := parse(strings.Replace(layout, "LIMIT", text, 1))
			Fails(t, err, want)
			Equal(t, err.Error(), strings.Count(err.Error(), "\n"), 0)
		}
	}
}

func TestPriceIsExact(t *testing.T) {
	for text, want := range map[string]string{"0.1": "0.1", "123456789.123456789012": "123456789.123456789012", "2e-3": "0.002", ".5": "0.5", "0": "0"} {
		c := Must(parse(withQuotas("calls: {limit: 0, per: day, over: bill, stripe_meter: m, unit_price: " + text + "}")))(t)
		Equal(t, text, c.Plans[0].Quotas["calls"][0].UnitPrice.Decimal.String(), want)
	}
}

func TestDurationSpellings(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"7d": 7 * day, "7 days": 7 * day, "7 Days": 7 * day, "2w": 14 * day, "1d12h": 36 * time.Hour, "1 day 12 hours": 36 * time.Hour,
		"1.5h": 90 * time.Minute, "250ms": 250 * time.Millisecond, "minute": time.Minute, "0": 0,
		"1_095d": 1095 * day, "1.500s": 1500 * time.Millisecond, "1.5000d": 36 * time.Hour,
	} {
		Equal(t, text, Must(parse("version: 1\nlifecycle: {payment_grace: "+text+"}"))(t).Lifecycle.PaymentGrace, want)
	}
	for text, want := range map[string]string{
		"7": "not a duration", "1M": "not a duration", "1 month": "not a duration", "-1d": "not a duration", "1,5h": "not a duration", "99999999999w": "too long",
		"2 years": "such as 30d or 365d", "1.095 days": "thousands", "1,095 days": "not a duration",
	} {
		_, err := parse("version: 1\nlifecycle: {payment_grace: " + text + "}")
		Fails(t, err, "t.yaml:2:", want)
	}
}

func TestAnchorsAndMergeKeys(t *testing.T) {
	c := Must(parse(prelude + `plans:
  a: &a
    modules: &modules [export]
    rate: &slow {limit: 1, per: 1m}
  b: &b
    rate: {limit: 2, <<: *slow}
    <<: *a
  c:
    <<: [*b, *a]
  d: {modules: *modules}`))(t)
	for _, name := range []string{"b", "c"} {
		Equal(t, name, c.Plan(name).Rate, &catalog.Rate{Limit: 2, Per: time.Minute, Burst: 2})
	}
	Equal(t, "anchor", c.Plan("a").Rate.Limit, 1)
	for _, p := range c.Plans {
		Equal(t, p.Name, p.Modules, []string{"export"})
	}
}

func TestASpareKeyHoldsAnchorsAndAnOwnKeyWinsInAnyCase(t *testing.T) {
	c := Must(parse(prelude + `x-slow: &slow {Limit: 1, per: 1m}
plans:
  a: {rate: {<<: *slow, limit: 2}}
  b: {rate: {limit: 2, <<: *slow}}
  c: {rate: {<<: [{LIMIT: 2}, *slow]}}`))(t)
	for _, p := range c.Plans {
		Equal(t, p.Name, p.Rate, &catalog.Rate{Limit: 2, Per: time.Minute, Burst: 2})
	}
}

func TestBracesNeedNoSpaces(t *testing.T) {
	c := Must(parse(withPlan("{rate: {limit:100,000,burst:1,000}}")))(t)
	Equal(t, "rate", c.Plan("pro").Rate, &catalog.Rate{Limit: 100_000, Per: time.Second, Burst: 1000})
}

func TestJSONIsACatalog(t *testing.T) {
	c := Must(parse(`{"version":1,"meters":{"calls":{}},"plans":{"pro":{"quotas":{"calls":{"limit":100,"per":"day"}}}}}`))(t)
	Equal(t, "limit", c.Plan("pro").Quotas["calls"][0].Limit, 100)
}

func TestAValueIsTheSameNumberWithCommas(t *testing.T) {
	c := Must(parse(withPlan(`{values: {a: 100_000, b: 100,000, c: "100,000", d: 555 123 456}}`)))(t)
	Equal(t, "values", c.Plan("pro").Values, map[string]catalog.PlanValue{"a": "100000", "b": "100000", "c": `"100,000"`, "d": `"555 123 456"`})
}
