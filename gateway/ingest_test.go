package gateway_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/gateway/client"
	"github.com/tollgate-gw/tollgate/meter"
)

// cloudEvent is one of acme's calls. Of two attributes with one name the later holds.
func cloudEvent(id, more string) string {
	return fmt.Sprintf(`{"specversion": "1.0", "source": "app", "id": %q, "subject": "acme", "type": "calls"%s}`, id, more)
}

func (s *site) ingest(body string, headers ...string) answer {
	s.t.Helper()
	return s.do(s.request(s.control, "POST /v1/events", body, append(headers, "Authorization", "Bearer "+token)...))
}

func (s *site) happened(id, at string, quantity int) meter.Ingested {
	s.t.Helper()
	return decode[meter.Ingested](s.ingest(cloudEvent(id, fmt.Sprintf(`, "time": %q, "data": {"quantity": %d}`, at, quantity))).is(200))
}

func TestCloudEventsCountOnceInEveryMode(t *testing.T) {
	onEachStore(t, setup{catalog: plans}, func(t *testing.T, s *site) {
		s.key = s.signUp("acme", "growth")
		binary := []string{"ce-specversion", "1.0", "ce-source", "app", "ce-id", "caf%C3%A9 1", "ce-subject", "acme", "ce-type", "calls"}
		for i, try := range []struct {
			body            string
			headers         []string
			accepted, again int
		}{
			{cloudEvent("a", `, "traceparent": "x"`), []string{"Content-Type", "application/cloudevents+json; charset=utf-8", "ce-id", "ignored"}, 1, 0},
			{`{"quantity": 20.0, "model": "large", "usage": {"in": 1}}`, append(binary, "Content-Type", "application/json", "ce-time", "2027-02-26t12:00:00.5+02:00"), 1, 0},
			{"", binary, 0, 1},
			{"[" + cloudEvent("café 1", "") + "," + cloudEvent("a", `, "source": "other", "data": {"quantity": 300, "x": 1}`) + "," + cloudEvent("b", `, "data": null`) + "]",
				[]string{"Content-Type", "application/cloudevents-batch+json"}, 2, 1},
			{"\ufeff" + cloudEvent("c", `, "data_base64": "eyJxdWFudGl0eSI6NH0="`), nil, 1, 0},
			{"[]", nil, 0, 0},
		} {
			Equal(t, fmt.Sprint("try ", i), decode[meter.Ingested](s.ingest(try.body, try.headers...).is(200)), meter.Ingested{Accepted: try.accepted, Duplicates: try.again})
		}
		s.charged("calls", 326)
		s.call("GET /v1/things").isProblem(429, "quota_exceeded")
		Contains(t, s.admin("GET /v1/events?org=acme&limit=1", "").is(200).body,
			`"time":"2027-02-26T10:00:00.5Z"`, `"request_id":"café 1"`, `"metadata":{"model":"large","usage":{"in":1}}`)
	})
}

func TestABadEventIsNamedAndItsBatchLeftOut(t *testing.T) {
	s := newSite(t, "growth", nil)
	for more, says := range map[string]string{
		`, "specversion": "0.3"`:           "events[1].specversion",
		`, "id": ""`:                       "events[1].id: give one",
		`, "id": 7`:                        "events[1].id: use a string",
		`, "subject": "acmé"`:              "events[1].subject: there is no org",
		`, "type": "cals"`:                 `did you mean \"calls\"`,
		`, "type": "seats"`:                "events[1].type: seats is a gauge",
		`, "time": "2027-02-01 10:00"`:     "events[1].time: write a time with its zone",
		`, "time": "2027-02-27T00:05:01Z"`: "events[1].time: it is in the future",
		`, "time": "1970-01-01T00:00:00Z"`: "events[1].time: it is before",
		`, "data": "5"`:                    "events[1].data: use a JSON object",
		`, "data": {"quantity": 1.5}`:      "events[1].data.quantity",
		`, "data": {"quantity": "five"}`:   "events[1].data.quantity",
		`, "data": {"quantity": -5}`:       "events[1].data.quantity",
		`, "data": {"quantity": 1.0e-3}`:   "events[1].data.quantity",
		`, "data": {"quantity": null}`:     "events[1].data.quantity",
		`, "data": {"Quantity": 5}`:        "events[1].data.quantity: write it",
		`, "quantity": 5`:                  "events[1].data.quantity: write it",
		`, "id": "\ud800"`:                 "events[1].id: it has a character that",
		`, "data_base64": "eyJhIjoi/yJ9"`:  "events[1].data: use a JSON object",
		`,`:                                "events[1]: it is not valid JSON",
		`, "data": {"a": "` + strings.Repeat("x", 2048) + `"}`: "events[1].data: give at most",
	} {
		s.ingest("["+cloudEvent("good", "")+","+cloudEvent("bad", more)+"]").isProblem(400, "invalid_request", says, `"index":1`)
	}
	good := cloudEvent("good", "")
	for _, body := range []string{"", "[" + good, "[" + good + "][]", good + good, "[" + cloudEvent("a", `, "x": "`+"\xff"+`"`) + "]"} {
		s.ingest(body).isProblem(400, "invalid_request")
	}
	for header, value := range map[string]string{"ce-id": "caf%E9", "ce-quantity": "5"} {
		s.ingest("", "ce-specversion", "1.0", "ce-source", "app", "ce-id", "a", "ce-subject", "acme", "ce-type", "calls", header, value).isProblem(400, "invalid_request")
	}
	s.ingest("["+strings.Repeat(good+",", 10_000)+good+"]").isProblem(413, "body_too_large", "10000 events")
	s.ingest(good+strings.Repeat(" ", 4<<20)).isProblem(413, "body_too_large", "4194304 bytes")
	s.ingest(good, "X-Tollgate-Role", "owner").isProblem(403, "role_forbidden")
	s.admin("POST /v1/events?dry_run=true", good).is(200)
	s.charged("calls", 0)
	Equal(t, "the largest batch", decode[meter.Ingested](s.ingest("["+strings.Repeat(good+",", 9_999)+good+"]").is(200)), meter.Ingested{Accepted: 1, Duplicates: 9_999})
}

func TestTheClientSendsEvents(t *testing.T) {
	s := newSite(t, "starter", nil)
	api := Must(client.New(client.Config{URL: s.control, Token: token}))(t)
	events := []client.Event{
		{Source: "app", ID: "a", Org: "acme", Meter: "calls", Quantity: 5, Metadata: map[string]json.RawMessage{"model": []byte(`"large"`)}},
		{Source: "app", ID: "b", Org: "acme", Meter: "exports", Quantity: -1, Time: s.clock.Now().Add(-time.Hour)},
	}
	_, err := api.Ingest(t.Context(), events, client.IngestOptions{})
	p, _ := errors.AsType[*client.Problem](err)
	Equal(t, "the bad event", p.Index, new(1))
	events[1].Quantity = 2
	Equal(t, "outcome", Must(api.Ingest(t.Context(), events, client.IngestOptions{}))(t), client.Ingested{Accepted: 2})
	s.charged("calls", 5)
	Equal(t, "a meter that the plan lacks", s.inLedger("exports"), 2)
}

func TestEventsAreBilledInTheirOwnWindow(t *testing.T) {
	billed := plans + "  metered: {quotas: {calls: {limit: 100, per: month, over: bill, stripe_meter: extra}}}\n"
	onEachStore(t, setup{catalog: billed, stripe: &stripetest.Config{}}, func(t *testing.T, s *site) {
		s.stripe.AddCustomer("cus_acme")
		s.stripe.AddMeter("extra")
		s.admin("PUT /v1/orgs/acme", `{"plan": "metered", "stripe_customer": "cus_acme"}`).is(200)
		Must(s.engine.AddGrant(t.Context(), meter.Origin{Actor: "test", Reason: "goodwill"}, "acme", meter.NewGrant{Credits: map[string]int64{"calls": 30}}))(t)

		s.happened("january", "2027-01-30T10:00:00Z", 120)
		Equal(t, "older than Stripe takes", s.happened("too old", "2027-01-02T10:00:00Z", 107), meter.Ingested{Accepted: 1, TooOldToBill: 1})
		s.happened("february", "2027-02-03T10:00:00Z", 110)
		Equal(t, "sent while credits last", Must(s.reporter.Report(t.Context()))(t).UnitsSent, 20)
		s.happened("earlier", "2027-02-02T10:00:00Z", 25)
		s.happened("january", "2027-01-30T10:00:00Z", 120)
		Must(s.reporter.Report(t.Context()))(t)

		reports, _, err := billing.Reports(t.Context(), s.store, "acme", "", 10)
		Check(t, err)
		var got []string
		for _, r := range reports {
			got = append(got, fmt.Sprint(r.Timestamp.Format(time.DateOnly), " ", r.Quantity, " ", r.Status))
		}
		Equal(t, "reports", got, []string{"2027-02-03 5 sent", "2027-01-30 20 sent", "2027-01-02 7 unbilled"})
		Equal(t, "in Stripe", s.stripe.Total("cus_acme", "extra"), 25)
		q := Must(s.engine.Status(t.Context(), "acme"))(t).Quotas[0]
		Equal(t, "used, overage and credits", []int64{q.Used, q.Overage, q.Credits}, []int64{105, 5, 0})
		Equal(t, "february in the ledger", s.inLedger("calls"), 135)
	})
}

func withQuantities(quantities ...string) string {
	var events []string
	for i, quantity := range quantities {
		events = append(events, cloudEvent(fmt.Sprint(i), `, "data": {"quantity": `+quantity+`}`))
	}
	return "[" + strings.Join(events, ", ") + "]"
}

func TestQuantitiesAreReadAsTheyCome(t *testing.T) {
	s := newSite(t, "growth", nil)
	s.ingest(withQuantities("0", `"4,200"`, `"700"`)).isProblem(400, "invalid_request", `"index":1`, "thousands mark")
	s.ingest(withQuantities("0", "1", "1e13")).isProblem(400, "invalid_request", `"index":2`)
	s.ingest(cloudEvent("a", `, "type": "cals", "data": {"quantity": 0}`)).isProblem(400, "invalid_request", "did you mean")
	Contains(t, s.ingest(withQuantities("0", `"4,200"`, `"1,250,000"`, "3E+00", "1000.0", `"700"`, "0.0")).is(200).lacks("warning").body, `"accepted":5,"duplicates":0`, `"zero":2`)
	s.charged("calls", 1_255_903)
	Contains(t, s.ingest(withQuantities("1")).is(200).body, `"accepted":1`) // the id of a 0 is still free
}

func TestANumberThatWasNotReadIsNamedAndItsEventCounts(t *testing.T) {
	s := newSite(t, "growth", nil)
	for more, named := range map[string]string{
		`, "data": {"value": 500}`: "data.value", `, "data": {"calls": "500", "usage": {"in": 2}}`: "data.calls, data.usage.in",
		`, "properties": {"quantity": 500}`: "properties.quantity", `, "data_base64": "eyJuIjo0fQ=="`: "data.n",
	} {
		batch := "[" + cloudEvent("1"+named, `, "data": {"quantity": 1, "cost": 2}`) + ",\n" + cloudEvent("2"+named, more) + "," + cloudEvent("3"+named, more) + "]"
		Contains(t, s.ingest(batch).is(200).body, `"accepted":3`, "events[1] has no data.quantity", " in "+named+" was not read", "2 events")
	}
	s.ingest(cloudEvent("17", `, "data": {"model": "4o"}`)).is(200).lacks("warning")
	s.charged("calls", 13)
}

func TestMetadataIsMeasuredWithoutEscapes(t *testing.T) {
	s := newSite(t, "growth", nil)
	const room = 2048 - len(`{"a":""}`)
	for written, size := range map[string]int{"&": 1, "<": 1, `\u0026`: 1, `\\`: 1, "\u2028": 3, `\u00e9`: 2, `\ud83d\ude00`: 4} {
		for more, status := range map[string]int{"": 200, "x": 400} {
			metadata := `{"a": "` + strings.Repeat(written, room/size) + more + `"}`
			s.ingest(cloudEvent(written, `, "data": `+metadata)).is(status)
			s.admin("POST /v1/consume", `{"org": "acme", "meter": "calls", "metadata": `+metadata+`}`).is(status)
		}
	}
	s.charged("calls", 14)
}
