package gateway_test

import (
	"encoding/csv"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
)

// figures is a report in short: "group=value" for each row.
func (s *site) figures(query string) string {
	s.t.Helper()
	var cells []string
	for _, row := range Must(csv.NewReader(strings.NewReader(s.admin("GET /v1/usage?format=csv&"+query, "").is(200).body)).ReadAll())(s.t)[1:] {
		cells = append(cells, row[1]+"="+row[2])
	}
	return strings.Join(cells, " ")
}

func newSiteWithMetadata(t *testing.T) *site {
	s := newSite(t, "growth", ok)
	Check(t, s.gateway.Reload(t.Context(), s.catalog(strings.Replace(plans, "exports: {}", "exports: {metadata: [model, user, cost]}", 1))))
	for i, metadata := range []string{
		`{"model": "large", "user": "ann", "cost": 0.1}`,
		`{"model": "large", "user": "bob", "cost": 0.2, "secret": 1}`,
		`{"model": " =1+1,x:y", "user": "ann"}`,
	} {
		s.clock.Set(fmt.Sprintf("2027-02-27T00:00:0%dZ", i))
		s.admin("POST /v1/consume", fmt.Sprintf(
			`{"org": "acme", "meter": "exports", "quantity": %d, "idempotency_key": "-%[1]d", "metadata": %s}`, 1<<i, metadata)).is(200)
	}
	return s
}

func TestReportsUseTheMetadataThatAMeterDeclares(t *testing.T) {
	s := newSiteWithMetadata(t)
	s.call("GET /v1/x")
	for query, want := range map[string]string{
		"meter=exports&group_by=metadata.model":       "' =1+1,x:y=4 large=3",
		"metadata=model:large&metadata=user:ann":      "=1",
		"metadata=model:+%3D1%2B1,x:y":                "=4",
		"aggregate=distinct&of=metadata.user":         "=2",
		"of=metadata.cost":                            "=0.3",
		"group_by=meter&top=1":                        "exports=7",
		"status=2xx&route=/v1/&group_by=status_class": "2xx=1",
		"status=201": "=0",
		"key=key_none&meter=calls&org=acme&aggregate=count": "=0",
	} {
		Equal(t, query, s.figures(query), want)
	}
	Contains(t, s.admin("GET /v1/usage?meter=exports&aggregate=avg", "").body, `{"total":2.333333,`, `"value":2.333333}`)

	for query, says := range map[string]string{
		"group_by=metadata.secret":          `does not list \"secret\"`,
		"meter=exports&of=metadata.csot":    `did you mean \"cost\"?`,
		"meter=calls&metadata=model:large":  "metadata of calls",
		"metadata=model":                    "KEY:VALUE",
		"status=ok":                         "like 404 or 4xx",
		"top=5":                             "needs group_by",
		"meter=calls&measure=level":         "only a gauge",
		"meter=seats&aggregate=sum":         "max, min, latest",
		"measure=refusals&meter=calls":      "what refusals is kept by",
		"window=minute":                     "more than 1500 minutes",
		"window=hour&group_by=org&top=1000": "at most 100000 rows",
	} {
		s.admin("GET /v1/usage?"+query, "").isProblem(400, "invalid_request", says)
	}
}

func TestRefusalsErrorsAndLatencyAreReported(t *testing.T) {
	s := newSite(t, "starter", func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/v1/broken" {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	s.call("GET /v1/broken").is(500)
	s.call("GET /v1/gone").is(502)
	s.clock.Set("2027-02-27T01:00:00Z")
	for _, status := range []int{200, 200, 200, 429} {
		s.call("GET /v1/x").is(status)
	}
	s.call("POST /v1/translate").is(403)
	s.call("GET /v1/x", "Authorization", "Bearer wrong").is(401)

	for query, want := range map[string]string{
		"measure=refusals&group_by=cause":                 "invalid_key=1 module_disabled=1 quota_exceeded=1",
		"measure=refusals&group_by=route&org=acme":        "/v1/=1 POST /v1/translate=1",
		"measure=refusals&cause=invalid_key&group_by=org": "=1",
		"measure=upstream_errors&group_by=cause&org=acme": "upstream_5xx=1 upstream_unavailable=1",
		"measure=latency&aggregate=count&group_by=status": "200=3 500=1",
		"org=acme": "=3",
	} {
		Equal(t, query, s.figures(query), want)
	}
	Equal(t, "latency is above zero", decode[struct{ Total float64 }](s.admin("GET /v1/usage?measure=latency", "").is(200)).Total > 0, true)
}

func TestRawEventsArePagedAndExported(t *testing.T) {
	s := newSiteWithMetadata(t)
	s.call("GET /v1/x", "Authorization", "Bearer "+s.signUp("globex", "growth"))
	type event struct {
		ID       string
		Quantity int64
		Metadata struct{ User string }
	}
	type page struct {
		Items []event
		Next  string `json:"next_cursor"`
	}
	first := decode[page](s.admin("GET /v1/events?org=acme&limit=2", "").is(200).has("Content-Type", "application/json"))
	last := decode[page](s.admin("GET /v1/events?org=acme&limit=2&cursor="+first.Next, "").is(200))
	Equal(t, "pages", fmt.Sprint(len(first.Items), first.Items[1].Metadata, len(last.Items), last.Items[0].Quantity, last.Next), "2 {bob} 1 4")

	lines := strings.Split(s.admin("GET /v1/events?org=acme&format=csv&limit=1", "").is(200).body, "\n")
	Equal(t, "CSV", lines[:2], []string{
		"id,time,org,meter,quantity,route,key,status,request_id,metadata",
		first.Items[0].ID + `,2027-02-27T00:00:00Z,acme,exports,1,,,0,'-1,"{""cost"":0.1,""model"":""large"",""user"":""ann""}"`,
	})

	var more rollup.Record // past one page of an export
	for range 10_000 {
		more.AddEvent(&rollup.Event{Time: s.clock.Now().Add(time.Second), Org: "acme", Meter: "calls", Quantity: 1})
	}
	Check(t, s.journal.Append(&more))
	Equal(t, "JSON lines", strings.Count(s.admin("GET /v1/events?org=acme&format=jsonl", "").is(200).body, "\n"), 10_003)

	for query, says := range map[string]string{
		"": "query.org", "org=acme&cursor=x": "cursor: ", "org=acme&meter=cals": "did you mean", "org=acme&from=2028-01-01": "to: must be later",
	} {
		s.admin("GET /v1/events?"+query, "").isProblem(400, "invalid_request", says)
	}
	s.admin("GET /v1/events?org=nobody&format=csv", "").isProblem(404, "unknown_org")
}

func TestAGaugesPeakCountsUnitsAndHoldings(t *testing.T) {
	s := newSite(t, "starter", ok)
	s.admin("POST /v1/consume", `{"org": "acme", "meter": "seats", "quantity": 2}`).is(200)
	s.admin("POST /v1/release", `{"org": "acme", "meter": "seats", "quantity": 1}`).is(200)
	s.clock.Set("2027-03-01T12:00:00Z")
	for _, name := range []string{"ann", "bob"} {
		s.admin("PUT /v1/orgs/acme/holdings/seats/"+name, "{}").is(200)
	}
	s.admin("DELETE /v1/orgs/acme/holdings/seats/ann", "").is(204)
	const days = "org=acme&meter=seats&from=2027-02-26&to=2027-03-03&window=day"
	Equal(t, "peaks", s.figures(days), "=0 =2 =1 =3 =2")
	Equal(t, "closing levels", s.figures(days+"&aggregate=latest"), "=0 =1 =1 =2 =2")
}
