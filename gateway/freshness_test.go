package gateway_test

import (
	"net/url"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

func TestAnAnswerFromALedgerThatIsBehindSaysSo(t *testing.T) {
	onEachStore(t, setup{catalog: plans, mayLag: true}, func(t *testing.T, s *site) {
		s.signUp("acme", "growth")
		staff, api := s.signIn(token), Must(client.New(client.Config{URL: s.control, Token: token}))(t)
		grant := decode[struct{ ID string }](s.admin("POST /v1/orgs/acme/grants", `{"credits": {"calls": 5}, "reason": "goodwill"}`))
		s.happened("first", "2027-02-26T10:00:00Z", 1)
		answers := func(total, complete string) {
			t.Helper()
			for _, call := range []string{"GET /v1/usage?org=acme&meter=calls", "GET /v1/events?org=acme"} {
				Contains(t, s.admin(call, "").is(200).has("X-Tollgate-Complete", complete).body, `"complete":`+complete)
				s.admin(call+"&format=csv", "").is(200).has("X-Tollgate-Complete", complete)
			}
			s.admin("GET /v1/orgs/acme/grants/"+grant.ID+"/uses", "").is(200).has("X-Tollgate-Complete", complete)
			report := Must(api.Usage(t.Context(), url.Values{"meter": {"calls"}}))(t)
			Equal(t, "by the client", []any{report.Total.String(), report.Complete, report.Warning == ""}, []any{total, complete == "true", complete == "true"})
		}

		resume := Must(s.shipper.Hold(t.Context(), func(mark func()) error { mark(); return nil }))(t)
		func() {
			defer resume()
			s.happened("second", "2027-02-26T11:00:00Z", 20)
			answers("1", "false")
			s.console(staff, "GET /console/orgs/acme", "").is(200).says("some may be low")
		}()
		Check(t, s.shipper.Flush(t.Context()))
		answers("21", "true")
		s.console(staff, "GET /console/orgs/acme", "").is(200).lacks("some may be low")
	})
}
