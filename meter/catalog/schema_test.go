package catalog_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"github.com/santhosh-tekuri/jsonschema/v6"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const (
	schemaCopy   = "../../docs/catalog.schema.json"
	everyKeyPath = "testdata/every_key.yaml"
)

var refresh = flag.Bool("refresh", false, "write "+schemaCopy+" again")

func TestSchemaCopyIsCurrent(t *testing.T) {
	if *refresh {
		Check(t, os.WriteFile(schemaCopy, catalog.Schema(), 0o644))
	}
	if !bytes.Equal(Must(os.ReadFile(schemaCopy))(t), catalog.Schema()) {
		t.Fatal("docs/catalog.schema.json is out of date; run make schemas")
	}
}

// editor checks a catalog as an editor does: with plain YAML, and the schema.
func editor(t *testing.T) func(text string) error {
	compiler := jsonschema.NewCompiler()
	Check(t, compiler.AddResource("catalog.json", Must(jsonschema.UnmarshalJSON(bytes.NewReader(catalog.Schema())))(t)))
	schema := Must(compiler.Compile("catalog.json"))(t)
	return func(text string) error {
		converted := Must(yaml.YAMLToJSON([]byte(text)))(t)
		return schema.Validate(Must(jsonschema.UnmarshalJSON(bytes.NewReader(converted)))(t))
	}
}

func TestSchemaAcceptsEveryExample(t *testing.T) {
	check, address := editor(t), regexp.MustCompile(`\$[A-Z]+`) // the demo fills these in
	for _, pattern := range []string{"testdata/*.yaml", "../../deploy/examples/*.yaml", "../../cmd/tollgate/internal/demo/catalog.yaml"} {
		paths := Must(filepath.Glob(pattern))(t)
		Equal(t, pattern+" has files", len(paths) > 0, true)
		for _, path := range paths {
			t.Run(path, func(t *testing.T) {
				text := address.ReplaceAll(Must(os.ReadFile(path))(t), []byte("http://127.0.0.1:9000"))
				Must(catalog.Parse(path, text))(t)
				Check(t, check(string(text)))
			})
		}
	}
	wholeCatalog, found := regexp.MustCompile("(?s)```yaml\n(version: 1\n.*?)```"), 0
	for _, path := range append(Must(filepath.Glob("../../docs/*.md"))(t), "../../README.md") {
		for _, block := range wholeCatalog.FindAllSubmatch(Must(os.ReadFile(path))(t), -1) {
			t.Run(path, func(t *testing.T) { Check(t, check(string(block[1]))) })
			found++
		}
	}
	Equal(t, "the manual has catalogs", found > 0, true)
}

func TestEveryKeyHasAnExampleAndIsInTheManual(t *testing.T) {
	type mapping struct{ Properties map[string]struct{} }
	var schema struct {
		mapping
		Definitions map[string]mapping
	}
	Check(t, json.Unmarshal(catalog.Schema(), &schema))
	delete(schema.Definitions, "mail") // the page on notices has the types
	example, manual := Must(os.ReadFile(everyKeyPath))(t), Must(os.ReadFile("../../docs/catalog.md"))(t)
	for _, m := range append(slices.Collect(maps.Values(schema.Definitions)), schema.mapping) {
		for key := range m.Properties {
			Equal(t, key+" is in "+everyKeyPath, regexp.MustCompile(`\b`+key+`:`).Match(example), true)
			Equal(t, key+" is in the manual", regexp.MustCompile("[`.]"+key+"[`.:]").Match(manual), true)
		}
	}
}

func TestSchemaAcceptsOtherSpellings(t *testing.T) {
	check := editor(t)
	for _, text := range []string{
		"Version: 1\nplans:\n  free:\nmodules: export\nlifecycle:",
		prelude + "x-slow: &slow {limit: 1, per: minute}\nplans: {pro: {rate: {<<: *slow, burst: 2}}}",
		prelude + "lifecycle: {payment_grace: 7 Days, cancel_grace: 0, retention: 1_095d}\nnotices: {thresholds: [80%, 100]}",
		withQuotas("calls: {Limit: 100_000, PER: Month, over: Warn}, seats: {limit: Unlimited}"),
		withQuotas("calls: [{limit: 100,000, per: rolling 7 days}, {limit: 1e6, per: year}, {limit: 1 000, per: day}]"),
		withRoute("charge: {calls: 1,000}, statuses: [2XX, 304, 400-404], shadow: yes"),
	} {
		Must(parse(text))(t)
		if err := check(text); err != nil {
			t.Errorf("%s\n%v", text, err)
		}
	}
}

func TestSchemaRefusesTypicalMistakes(t *testing.T) {
	check := editor(t)
	for text, place := range map[string]string{
		"plans: {}":                      "'version'",
		"version: 2":                     "/version",
		"version: 1\nplan: {}":           "'plan'",
		"version: 1\nplans: [free]":      "/plans",
		"version: 1\nplans: {'a b': {}}": "'a b'",
		"version: 1\ncurrency: euro":     "/currency",
		"version: 1\nupstreams: {api: {url: 'http://api.test'}}":                               "'url'",
		"version: 1\nupstreams: {api: {urls: [api.test]}}":                                     "/upstreams/api/urls/0",
		"version: 1\nmeters: {calls: {kind: count}}":                                           "/meters/calls/kind",
		"version: 1\nmeters: {calls: {deny: {status: 200}}}":                                   "/deny/status",
		"version: 1\nlifecycle: {payment_grace: 7}":                                            "/payment_grace",
		"version: 1\nlifecycle: {payment_grace: 1 month}":                                      "/payment_grace",
		prelude + "routes: [{match: /v1/}]":                                                    "'upstream'",
		withRoute("charge: {calls: 0}"):                                                        "/charge/calls",
		withRoute("charge: {'a b': 1}"):                                                        "/charge",
		withRoute("public: maybe"):                                                             "/public",
		withRoute("statuses: [ok]"):                                                            "/statuses/0",
		withPlan("{rate: 100}"):                                                                "/rate",
		withQuotas("seats: 3"):                                                                 "/quotas/seats",
		withQuotas("calls: {limt: 3, per: day}"):                                               "'limt'",
		withQuotas("calls: {limit: 10k, per: day}"):                                            "/calls/limit",
		withQuotas("calls: {limit: -1, per: day}"):                                             "/calls/limit",
		withQuotas("calls: {limit: 1.5, per: day}"):                                            "/calls/limit",
		withQuotas("calls: {limit: 3, per: monthly}"):                                          "/calls/per",
		withQuotas("calls: {limit: 3, per: day, over: charge}"):                                "/calls/over",
		withQuotas("calls: {limit: 3, per: day, over: bill, stripe_meter: m, unit_price: $2}"): "/calls/unit_price",
	} {
		t.Run(strings.TrimPrefix(text, prelude), func(t *testing.T) {
			_, err := parse(text)
			Fails(t, err)
			Fails(t, check(text), place)
		})
	}
}
