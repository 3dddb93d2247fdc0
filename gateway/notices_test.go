package gateway_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

func TestProxiedCallsRaiseANoticeThatCanBeListedAndRetried(t *testing.T) {
	s := newSite(t, "growth", ok)
	var up atomic.Bool
	received := make(chan client.Message, 10)
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		secret := "whsec_bm90LXRoZS1zZWNyZXQ="
		if up.Load() {
			secret = webhookSecret
		}
		if m, err := client.ReadWebhook(r, secret); err != nil {
			w.WriteHeader(http.StatusUnauthorized)
		} else {
			received <- m
		}
	}))
	defer app.Close()
	ctx, c := t.Context(), s.client(token)
	Check(t, s.gateway.Reload(ctx, s.catalog(plans+"notices: {webhook: "+app.URL+", thresholds: [5]}")))
	for range 5 {
		s.call("GET /v1/x").is(200)
	}
	var notices []client.Notice
	Eventually(t, "a delivery has failed", func() bool {
		notices = Must(c.Notices(ctx, "acme"))(t)
		return len(notices) == 1 && notices[0].Deliveries[0].Failures == 1
	})
	Equal(t, "attempts", notices[0].Deliveries[0].Attempts, []client.Attempt{{At: s.clock.Now(), Error: "the webhook answered 401"}})

	up.Store(true)
	s.signUp("other", "starter")
	s.admin("POST /v1/orgs/other/notices/"+notices[0].ID+"/retry", "").isProblem(404, "unknown_notice")
	s.admin("GET /v1/orgs/nobody/notices", "").isProblem(404, "unknown_org")
	s.admin("GET /v1/orgs/acme/notices?held=cals", "").isProblem(400, "invalid_request", "held")
	Equal(t, "another org's notices", Must(c.Notices(ctx, "other"))(t), []client.Notice{})
	Equal(t, "releases", Must(c.HeldNotices(ctx, "acme", "calls"))(t), []client.Notice{})
	Must(c.RetryNotice(ctx, "acme", notices[0].ID))(t)
	Eventually(t, "it has come", func() bool { return len(received) == 1 })
	Equal(t, "message", <-received, client.Message{ID: notices[0].ID, Type: "quota.threshold", Timestamp: s.clock.Now(), Data: client.Facts{
		Org: "acme", Plan: "growth", Meter: "calls", Per: "month", Percent: 5, Used: 5, Limit: new(int64(100)), Over: "block", At: Time("2027-03-01T00:00:00Z"),
	}})
}

func TestContactsAreCheckedAuditedAndKeptToBillingRoles(t *testing.T) {
	s := newSite(t, "starter", ok)
	ctx, c := t.Context(), s.client(token)
	ana := client.Contact{Email: "ana@example.com", Name: "Ana", Role: "billing"}
	Check(t, c.AsMember("owner").SetContacts(ctx, "acme", []client.Contact{ana}, "asked for"))
	refusedWith(t, c.AsMember("staff").SetContacts(ctx, "acme", nil, ""), "role_forbidden")
	Contains(t, s.admin("GET /v1/audit?org=acme", "").is(200).body, "contacts.set", "contacts.billing.ana@example.com", "asked for")

	const good = `{"email": "bo@example.com", "role": "owner"}`
	for contact, field := range map[string]string{
		`{"email": "Cy <cy@example.com>", "role": "owner"}`:                  "contacts[1].email",
		`{"email": "cy@example.com\r\nBcc: x@example.com", "role": "owner"}`: "contacts[1].email",
		`{"email": "BO@example.com", "role": "owner"}`:                       "twice",
		`{"email": "cy@example.com", "name": "C\ny", "role": "owner"}`:       "contacts[1].name",
		`{"email": "cy@example.com", "role": ""}`:                            "contacts[1].role",
		strings.Repeat(good+",", 49) + good:                                  "at most 50",
	} {
		s.admin("PUT /v1/orgs/acme/contacts", `{"contacts": [`+good+`,`+contact+`]}`).isProblem(400, "invalid_request", field)
	}
	Equal(t, "contacts", Must(c.Contacts(ctx, "acme"))(t), []client.Contact{ana})
	Check(t, c.SetContacts(ctx, "acme", nil, ""))
	Equal(t, "contacts", Must(c.Contacts(ctx, "acme"))(t), []client.Contact{})
}
