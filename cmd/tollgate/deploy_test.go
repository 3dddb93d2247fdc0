package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

const deployDir = "../../deploy/"

func deployFile(t *testing.T, name string) []byte { return Must(os.ReadFile(deployDir + name))(t) }

type alertRule struct{ Alert, Expr string }

func alertRules(t *testing.T) (rules []alertRule) {
	var file struct{ Groups []struct{ Rules []alertRule } }
	Check(t, yaml.Unmarshal(deployFile(t, "monitoring/alerts.yaml"), &file))
	for _, group := range file.Groups {
		rules = append(rules, group.Rules...)
	}
	Equal(t, "there are rules", len(rules) > 0, true)
	return rules
}

func dashboardQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	Check(t, json.Unmarshal(deployFile(t, "monitoring/dashboard.json"), &dashboard))
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr)
		}
	}
	Equal(t, "there are queries", len(queries) > 0, true)
	return queries
}

func promtool(t *testing.T, args ...string) {
	t.Helper()
	if output, err := exec.CommandContext(t.Context(), Must(Find("promtool"))(t), args...).CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", args, err, output)
	}
}

func TestEachAlertFiresWhenItShould(t *testing.T) {
	t.Parallel()
	promtool(t, "check", "rules", deployDir+"monitoring/alerts.yaml")
	promtool(t, "test", "rules", deployDir+"testdata/alerts_test.yaml")
	cases := string(deployFile(t, "testdata/alerts_test.yaml"))
	for _, rule := range alertRules(t) {
		if !strings.Contains(cases, fmt.Sprintf("alertname=%q", rule.Alert)) {
			t.Errorf("no case makes %s fire", rule.Alert)
		}
	}
}

func TestDashboardQueriesParse(t *testing.T) {
	t.Parallel()
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, query := range dashboardQueries(t) {
		rules += fmt.Sprintf("  - {record: query%d, expr: %q}\n", i, strings.ReplaceAll(query, "$__rate_interval", "1m"))
	}
	path := filepath.Join(t.TempDir(), "rules.yaml")
	Check(t, os.WriteFile(path, []byte(rules), 0o600))
	promtool(t, "check", "rules", path)
}

var (
	metricSelector = regexp.MustCompile(`\b((?:tollgate|process|go)_\w+)(?:\{([^}]*)\})?`)
	labelMatcher   = regexp.MustCompile(`(\w+)(?:=|!=|=~|!~)"([^"]*)"`)
	labelGrouping  = regexp.MustCompile(`\bby \(([^)]*)\)`)
)

// seriesNamedBy returns a pattern for each metric, label and label value in a query.
func seriesNamedBy(query string) (patterns []string) {
	addedByPrometheus := func(label string) bool { return label == "job" || label == "instance" }
	for _, selector := range metricSelector.FindAllStringSubmatch(query, -1) {
		name := selector[1]
		patterns = append(patterns, name+"[ {]")
		for _, matcher := range labelMatcher.FindAllStringSubmatch(selector[2], -1) {
			for value := range strings.SplitSeq(matcher[2], "|") {
				if !addedByPrometheus(matcher[1]) {
					patterns = append(patterns, fmt.Sprintf(`%s\{.*\b%s=%q`, name, matcher[1], value))
				}
			}
		}
		for _, grouping := range labelGrouping.FindAllStringSubmatch(query, -1) {
			for _, label := range slices.DeleteFunc(strings.Split(grouping[1], ", "), addedByPrometheus) {
				patterns = append(patterns, fmt.Sprintf(`%s\{.*\b%s=`, name, label))
			}
		}
	}
	return patterns
}

// A query on a metric or a label that was renamed is not an error: its alert just never fires.
func TestMonitoringNamesOnlyWhatANodeExports(t *testing.T) {
	t.Parallel()
	node := newDeployment(t, fleet, succeed).serve()
	var metrics string
	Eventually(t, "the node has counted Stripe's problems", func() bool {
		_, metrics, _ = fetch("GET", "http://"+node.admin+"/metrics", "", "")
		return strings.Contains(metrics, `tollgate_stripe_problems{kind="unknown_customer"}`)
	})

	queries := dashboardQueries(t)
	// Names stand outside queries too: in the dashboard's variables, and in the rules' cases.
	for _, file := range []string{"monitoring/dashboard.json", "testdata/alerts_test.yaml"} {
		for _, selector := range metricSelector.FindAllSubmatch(deployFile(t, file), -1) {
			queries = append(queries, string(selector[1]))
		}
	}
	for _, rule := range alertRules(t) {
		queries = append(queries, rule.Expr)
	}
	for _, query := range queries {
		for _, pattern := range seriesNamedBy(query) {
			if !regexp.MustCompile(`\n` + pattern).MatchString(metrics) {
				t.Errorf("/metrics has no %s, for %s", pattern, query)
			}
		}
	}
}

// A variable that serve does not know is ignored in silence.
func TestDeploymentsSetOnlyVariablesThatServeReads(t *testing.T) {
	t.Parallel()
	_, help := run(t, nil, "serve", "--help")
	variable := regexp.MustCompile(`\b(?:TOLLGATE|STRIPE)_[A-Z_]+`)
	known := variable.FindAllString(help, -1)
	for _, file := range []string{"Dockerfile", "compose/compose.yaml", "debian/tollgate.env", "debian/tollgate.service", "kubernetes/nodes.yaml"} {
		for _, name := range variable.FindAllString(string(deployFile(t, file)), -1) {
			if !slices.Contains(known, strings.TrimSuffix(name, "_FILE")) {
				t.Errorf("%s sets %s, which is not in serve --help", file, name)
			}
		}
	}
}

func TestDeploymentsStartWithValidCatalogs(t *testing.T) {
	t.Parallel()
	for _, file := range []string{"compose/catalog/tollgate.yaml", "debian/tollgate.yaml", "kubernetes/tollgate.yaml"} {
		Must(loadCatalog(deployDir + file))(t)
	}
}
