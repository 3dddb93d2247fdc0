package gateway_test

import (
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

func TestNoCallDropsARepeatedParameter(t *testing.T) {
	s := newSite(t, "growth", ok)
	type parameter struct {
		Name, In string
		Schema   struct{ Type any }
	}
	type document struct {
		Paths map[string]map[string]struct{ Parameters []parameter }
	}
	tried := 0
	for path, calls := range decode[document](s.admin("GET /openapi.json", "")).Paths {
		path = regexp.MustCompile(`\{\w+\}`).ReplaceAllString(path, "acme")
		for method, call := range calls {
			for _, p := range call.Parameters {
				if p.In == "query" && !strings.Contains(fmt.Sprint(p.Schema.Type), "array") {
					tried++
					s.admin(fmt.Sprintf("%s %s?%[3]s=1&%[3]s=2", strings.ToUpper(method), path, p.Name), "").isProblem(400, "invalid_request", "query."+p.Name, "takes one value")
				}
			}
		}
	}
	Equal(t, "many were tried", tried > 100, true)
	s.console(s.signIn(token), "GET /console/orgs?plan=growth&plan=starter", "").is(400).says("given twice")
}

func TestEveryPartOfAQueryIsRead(t *testing.T) {
	s := newSiteWithMetadata(t)
	for query, want := range map[string]string{"meter=exports&meter=exports": "=7", "&meter=exports&&": "=7", "metadata=model:large;x": "=0"} {
		Equal(t, query, s.figures(query), want)
	}
	for query, says := range map[string]string{"org=%zz": "%25", "org=&org=acme": "takes one value", "org=acme&%6frg=globex": "takes one value", "orgg=a;b": "query.orgg"} {
		s.admin("GET /v1/usage?"+query, "").isProblem(400, "invalid_request", says)
	}
	s.admin("POST /v1/events?dry_run", cloudEvent("a", "")).is(200)
	s.charged("calls", 0)
	Contains(t, s.call("GET /_tollgate/usage?meter=calls&meter=exports&from=2027-01-01").is(200).body, `"ignored_parameters":["from","meter"]`)
	s.call("GET /_tollgate/usage").is(200).lacks("ignored")
}

func TestAListMayBeGivenInSeveralParameters(t *testing.T) {
	s := newSite(t, "growth", ok)
	half := "&archive=" + strings.Repeat("a,", 500) + "a"
	s.admin("GET /v1/orgs/acme/add_ons/slot/effect?quantity=0"+half+half, "").isProblem(400, "invalid_request", "query.archive", "1000")
}

func TestAReportSaysWhenItTakesMetersTogether(t *testing.T) {
	s := newSiteWithMetadata(t)
	s.admin("GET /v1/usage?org=acme", "").is(200).has("X-Tollgate-Mixed-Meters", "").lacks("mixed_meters", "warning")
	s.call("GET /v1/x")
	api := Must(client.New(client.Config{URL: s.control, Token: token}))(t)
	report := Must(api.Usage(t.Context(), url.Values{"org": {"acme"}}))(t)
	Equal(t, "the report", fmt.Sprintln(report.Total, report.MixedMeters, report.Complete), "8 [calls exports] true\n")
	Contains(t, report.Warning, "calls, exports", "meter=")
	for query, want := range map[string]string{
		"": "calls,exports", "group_by=meter&top=1": "calls,exports", "meter=calls": "", "metadata=user:ann": "", "status=2xx": "", "measure=latency": "",
	} {
		s.admin("GET /v1/usage?format=csv&"+query, "").is(200).has("X-Tollgate-Mixed-Meters", want)
	}
}
