package stripemock

import (
	"net/url"
	"os"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

func TestWrongCallsAreRefused(t *testing.T) {
	if !HasStripeMock() {
		t.Skip("no call is checked against stripe-mock in this run; `make test` installs it and turns the check on")
	}
	for call, refusal := range map[string]string{
		"POST /v1/subscriptions/sub_1?proration_behavior=none":          "",
		"POST /v1/subscriptions/sub_1?proration_behavior=never":         "proration_behavior",
		"POST /v1/subscriptions/sub_1?prorate_behavior=none":            "additional properties",
		"POST /v1/billing/meter_events?payload[value]=1":                "event_name",
		"DELETE /v1/subscriptions/sub_1?invoice_later=true":             "additional properties",
		"GET /v1/invoices?limit=many":                                   "limit",
		"GET /v1/subscription":                                          "status 404",
		"GET /v1/invoices/upcoming?subscription_items[0][quantity]=2":   "",
		"GET /v1/invoices/upcoming?subscription_proration_behavior=no":  "status 400",
		"GET /v1/invoices/upcoming/lines?limit=100&subscriptions=sub_1": "additional properties",
	} {
		t.Run(call, func(t *testing.T) {
			method, target, _ := strings.Cut(call, " ")
			u := Must(url.Parse(target))(t)
			if err := check(StripeMock(t), stripetest.Request{Method: method, Path: u.Path, Form: u.Query()}); refusal == "" {
				Check(t, err)
			} else {
				Fails(t, err, refusal)
			}
		})
	}
}
