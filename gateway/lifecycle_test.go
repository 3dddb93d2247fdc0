package gateway_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

func (s *site) isReadOnly(reason string) {
	s.t.Helper()
	s.call("GET /home").is(200)
	s.call("POST /billing").is(200)
	s.call("POST /home").isProblem(402, "billing_required", `"reason":"`+reason+`"`)
	s.call("GET /v1/x").is(402)
}

func TestATrialEndsInReadOnlyUntilTheOrgSubscribes(t *testing.T) {
	s := newShop(t)
	s.admin("PUT /v1/orgs/newcomer", "{}").is(200)
	newcomer := decode[meter.OrgStatus](s.admin("GET /v1/orgs/newcomer/entitlements", ""))
	Equal(t, "banners", newcomer.Banners, []meter.Banner{
		{Code: "trial", Severity: "info", At: new(Time("2027-03-13T00:00:00Z")), Message: "The trial ends on 13 March 2027."},
	})
	Equal(t, "locked", newcomer.UnlockedBy, map[string]string{"sso": "growth"})

	s.admin("PUT /v1/orgs/acme/subscription", `{"trial_ends_at": "`+s.in(14*day)+`"}`).is(200)
	s.call("GET /sso").isProblem(403, "module_disabled", "The growth plan includes it")
	s.clock.Advance(14*day - time.Second)
	s.call("POST /home").is(200)
	s.clock.Advance(time.Second)
	s.stands("growth read_only read_only trial_ended:red")
	s.isReadOnly("read_only")

	s.admin("PUT /v1/orgs/acme", `{"plan": "growth"}`).is(200)
	s.stands("growth active full")
	s.call("POST /sso").is(200)
}

func TestATrialCanFallToAnotherPlan(t *testing.T) {
	s := newShop(t)
	Check(t, s.gateway.Reload(t.Context(), s.catalog(strings.Replace(offers, "without: [sso]", "then: free", 1))))
	s.admin("PUT /v1/orgs/newcomer", "{}").is(200)
	s.clock.Advance(14 * day)
	s.admin("PUT /v1/orgs/newcomer", "{}").is(200) // starts no second trial
	Contains(t, s.admin("GET /v1/orgs/newcomer/entitlements", "").body, `"plan":"free","status":"active"`, `"banners":[]`)
}

func TestAFailedPaymentHasItsGraceAndPayingRestoresAccess(t *testing.T) {
	s := newShop(t)
	s.admin("PUT /v1/orgs/acme/subscription", `{"past_due_since": "`+s.in(0)+`"}`).is(200)
	s.servedUntilRefused()
	s.stands("growth grace full quota_reached:red payment_failed:yellow")
	s.clock.Advance(10*day - time.Second)
	s.call("POST /home").is(200)
	s.clock.Advance(time.Second)
	s.stands("growth read_only read_only payment_overdue:red")
	s.isReadOnly("read_only")
	s.admin("PUT /v1/orgs/acme/subscription", `{}`).is(200)
	s.call("POST /v1/x").is(200)
}

func TestACancelledOrgLapsesAndThenIsDueForDeletion(t *testing.T) {
	s := newShop(t)
	s.admin("PUT /v1/orgs/acme/subscription", `{"cancel_at": "`+s.in(20*day)+`"}`).is(200)
	Equal(t, "cancel at", *s.status().CancelAt, Time("2027-03-19T00:00:00Z"))
	for _, stage := range []struct {
		lasts time.Duration
		want  string
	}{
		{20 * day, "growth active full subscription_ending:yellow"},
		{7 * day, "growth grace full subscription_ending:yellow"},
		{90 * day, "growth read_only read_only subscription_ended:red"},
		{day, "growth deletion_due read_only deletion_due:red"},
	} {
		s.stands(stage.want)
		s.clock.Advance(stage.lasts - time.Second)
		s.stands(stage.want)
		s.clock.Advance(time.Second)
	}
	s.isReadOnly("deletion_due")
}

func TestAPauseEndsByItselfOrOnRequest(t *testing.T) {
	s := newShop(t)
	pause := func(d time.Duration) answer { return s.admin("PUT /v1/orgs/acme/pause", `{"until": "`+s.in(d)+`"}`) }
	pause(91*day).isProblem(400, "invalid_request", "until: ", "2027-05-28")
	pause(90 * day).is(200)
	s.stands("growth paused read_only paused:red")
	s.isReadOnly("paused")
	s.clock.Advance(90 * day)
	s.call("POST /v1/x").is(200)
	pause(day).is(200)
	s.admin("DELETE /v1/orgs/acme/pause", "").is(200)
	s.stands("growth active full")
}

func TestOverageNeedsASubscriptionToInvoiceIt(t *testing.T) {
	s := newShop(t)
	Check(t, s.gateway.Reload(t.Context(), s.catalog(strings.Replace(offers, "modules: [home], ", "", 1))))
	s.admin("PUT /v1/orgs/acme/overage/calls", `{"enabled": true}`).is(200)
	for range 5 {
		s.call("GET /v1/x").is(200)
	}
	for dates, want := range map[string]int{
		`"trial_ends_at": "` + s.in(day) + `"`:      429,
		`"cancel_at": "` + s.in(day) + `"`:          200,
		`"cancel_at": "` + s.in(-day) + `"`:         429,
		`"past_due_since": "` + s.in(-day) + `"`:    200,
		`"past_due_since": "` + s.in(-11*day) + `"`: 429,
	} {
		s.admin("PUT /v1/orgs/acme/subscription", "{"+dates+"}").is(200)
		Equal(t, dates, s.call("GET /v1/x").status, want)
	}
}

func TestOnlyAnOperatorRevivesAnOperatorOnlyPlan(t *testing.T) {
	s := newShop(t)
	s.admin("PUT /v1/orgs/acme", `{"plan": "beta"}`).is(200)
	asOwner := func() answer {
		return s.do(s.request(s.control, "PUT /v1/orgs/acme", `{"plan": "beta"}`, "Authorization", "Bearer "+token, "X-Tollgate-Role", "owner"))
	}
	asOwner().is(200) // it changes nothing
	for _, date := range []string{"trial_ends_at", "past_due_since", "cancel_at"} {
		s.admin("PUT /v1/orgs/acme/subscription", fmt.Sprintf(`{%q: %q}`, date, s.in(-day))).is(200)
		asOwner().isProblem(403, "plan_not_allowed")
	}
}

func TestAScheduledFirstPlanStartsOnTime(t *testing.T) {
	s := newSite(t, "growth", ok)
	s.admin("PUT /v1/orgs/later", "{}").is(200)
	s.key = decode[struct{ Key string }](s.admin("POST /v1/orgs/later/keys", "")).Key
	s.admin("PUT /v1/orgs/later/subscription", `{"next_plan": "growth", "next_plan_at": "`+s.in(day)+`"}`).is(200)
	s.call("GET /v1/x").is(402)
	s.clock.Advance(day)
	s.call("GET /v1/x").is(200)
}
