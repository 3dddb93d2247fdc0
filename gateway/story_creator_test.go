package gateway_test

import (
	"fmt"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
)

func TestCreatorStudio(t *testing.T) {
	tell(t, "creator-studio", stripetest.Config{}, func(t *testing.T, s *story) {
		s.join("acme", `{"plan": "free"}`)
		Equal(t, "values", fmt.Sprintf("%s", s.rights().Values), "map[analytics_platforms:1 history_days:7 saved_campaigns:3]")
		for _, recorded := range []string{"analytics_sync", "integration_connect", "automation_retry"} {
			s.uses(recorded, 1000, "ok")
			s.charged(recorded, 1000)
		}
		Equal(t, "code", s.uses("asset_generate", 1, "billing_required").Code, "BILLING_REQUIRED")
		s.holds("workspaces", "main", `{}`, "ok")
		s.holds("workspaces", "side", `{}`, "limit_reached")

		// A rolling week beside a calendar one. 10 March is a Wednesday.
		s.uses("campaign_run", 3, "ok")
		Equal(t, "code", s.uses("campaign_run", 1, "limit_reached").Code, "LIMIT_REACHED")
		s.uses("copy_generate", 20, "ok", `"metadata": {"platform": "video", "tokens": 700}`)
		s.uses("copy_generate", 6, "ok", `"metadata": {"platform": "blog", "tokens": 90}`)
		Contains(t, s.admin("POST /v1/check", `{"org": "acme", "meter": "copy_generate", "quantity": 5}`).is(200).body, `"limit_reached"`, `"remaining":4`)
		q := s.quota("copy_generate")
		Equal(t, "beside the button", fmt.Sprint(*q.Remaining, " of ", *q.Limit, " a ", q.Per), "4 of 30 a week")
		s.comes("2027-03-15T00:00")
		s.uses("copy_generate", 30, "ok", `"metadata": {"platform": "blog", "tokens": 10}`)
		s.uses("campaign_run", 1, "limit_reached")
		s.comes("2027-03-17T09:01")
		s.uses("campaign_run", 3, "ok")
		Contains(t, s.admin("GET /v1/usage?org=acme&meter=copy_generate&group_by=metadata.platform&of=metadata.tokens&format=csv", "").is(200).body, "blog,100", "video,700")

		// A soft cap warns, and admits.
		s.buys(`"plan": "pro", "add_ons": {"seat": 1}`)
		Equal(t, "pro and a seat", s.stripe.Invoices(s.customer())[0].Paid, 74_00)
		s.holds("seats", "a b c", `{}`, "ok")
		s.holds("seats", "d", `{}`, "limit_reached")
		s.uses("asset_generate", 160, "ok")
		s.shows("pro active yellow:quota_near")
		s.hears("quota.threshold asset_generate 80")
		s.uses("asset_generate", 100, "ok")

		// Posts past the plan's own are billable, and end with the credits or the period.
		Equal(t, "billable", s.uses("scheduler_post", 49, "ok").Billable, 0)
		s.buys(`"grant": "more_posts"`)
		Eventually(t, "finance has caught up", func() bool { return Must(s.finance.Idle(t.Context()))(t) })
		s.admin("GET /v1/billing/payments?format=csv", "").is(200).says(",25.00,")
		Equal(t, "billable", s.uses("scheduler_post", 101, "ok").Billable, 100)
		Equal(t, "hint", s.uses("scheduler_post", 1, "limit_reached").UpgradeHint, "The more_posts purchase or the agency plan allows more.")
		s.buys(`"grant": "more_posts"`)
		s.comes("2027-04-17T11:00")
		Equal(t, "in the next period", *s.quota("scheduler_post").Remaining, 50)

		s.its("POST /billing/change", `{"add_ons": {"premium_support": 1}}`, "owner").isProblem(402, "BILLING_REQUIRED", "not sold with the pro plan")
		Equal(t, "agency, a seat and support", s.changes(`{"plan": "agency", "add_ons": {"premium_support": 1}}`).Price.Amount, "198.00")
		Equal(t, "modules", s.rights().Modules, map[string]meter.ModuleState{
			"video_templates": "on", "workflow_overrides": "on", "white_label_reports": "on", "premium_support": "on",
		})
		Equal(t, "unlimited", s.uses("report_export", 1, "ok").Remaining, nil)
	})
}
