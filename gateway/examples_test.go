package gateway_test

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A planSheet is what an org on a plan pays and gets.
type planSheet struct{ Prices, Quotas, Modules, Values string }

// The stories reach only some of each price list. These are the whole of it.
func TestEachExampleGivesWhatItsPriceListSays(t *testing.T) {
	const (
		retailGrowth = "crm orders invoicing email sms integrations public_api"
		retailScale  = retailGrowth + " translation analytics audit_export ip_allowlist"
		scaleQuotas  = "api_requests 1000000/month bill, email_sends 200000/month hold, seats unlimited, sms_segments 10000/month hold, " +
			"storage_mb 500000, stores unlimited, translation_chars 500000/month hold"
		consultingCore   = "home billing boardroom boardroom_editing assistant basic_automations"
		consultingGrowth = consultingCore + " advanced_automations integrations"
		developerPro     = "build_minutes 3000/month, members 1"
	)
	for example, sheets := range map[string]map[string]planSheet{
		"retail-suite": { // a year is 20% off
			"starter": {"30 288", "email_sends 2000/month hold, seats 3, storage_mb 5000, stores 1", "crm orders invoicing email", ""},
			"growth": {
				"100 960", "api_requests 100000/month, email_sends 20000/month hold, seats unlimited, sms_segments 1000/month hold, storage_mb 50000, stores 3",
				retailGrowth, "",
			},
			"scale":  {"300 2880", scaleQuotas, retailScale, ""},
			"custom": {"by an operator", scaleQuotas, "crm orders invoicing email", ""},
		},
		"film-production": { // a year costs ten months
			"standard": {"120 1200", "productions 1, tier1_seats 1, tier2_seats 5, tier3_seats 10", "script_parsing compliance_documents", ""},
			"studio":   {"240 2400", "productions 1, tier1_seats 1, tier2_seats 10, tier3_seats 25", "script_parsing compliance_documents vault", ""},
		},
		"consulting-workspace": {
			"view_only": {"", "microsites 0, seats 0", "home billing boardroom", ""},
			"core":      {"200", "microsites 1, orchestrations 5/billing_period, seats 3", consultingCore, ""},
			"growth":    {"500", "microsites 3, orchestrations 20/billing_period, seats 8", consultingGrowth, ""},
			"scale":     {"1500", "microsites unlimited, orchestrations 100/billing_period, seats 20", consultingGrowth + " api sso", ""},
		},
		"developer-platform": {
			"free":       {Quotas: "build_minutes 300/month, members 1"},
			"pro":        {Prices: "20", Quotas: developerPro},
			"beta":       {Prices: "by an operator", Quotas: developerPro},
			"grace":      {Prices: "by an operator", Quotas: developerPro},
			"team":       {Prices: "30", Quotas: "build_minutes 20000/month, members 1"},
			"enterprise": {Prices: "by an operator", Quotas: "build_minutes unlimited, members unlimited"},
		},
		"creator-studio": {
			"free": {"", "campaign_run 3/rolling 7d, copy_generate 30/week, seats 1, workspaces 1", "", "analytics_platforms 1, history_days 7, saved_campaigns 3"},
			"pro": {
				"59", "asset_generate 200/billing_period warn, campaign_run 60/week warn, copy_generate unlimited, report_export unlimited, " +
					"scheduler_post 50/billing_period, seats 2, workspaces 1",
				"video_templates", `analytics_platforms 3, history_days 90, saved_campaigns "unlimited"`,
			},
			"agency": {
				"149", "asset_generate 750/billing_period warn, campaign_run unlimited, copy_generate unlimited, report_export unlimited, " +
					"scheduler_post 200/billing_period, seats 5, workspaces unlimited",
				"video_templates workflow_overrides white_label_reports", `analytics_platforms "unlimited", history_days 365, saved_campaigns "unlimited"`,
			},
		},
	} {
		t.Run(example, func(t *testing.T) {
			cat := Must(catalog.Parse(example, Must(os.ReadFile("../deploy/examples/"+example+".yaml"))(t)))(t)
			got := map[string]planSheet{}
			for _, plan := range cat.Plans {
				got[plan.Name] = sheetOf(meter.Entitle(cat, &meter.Account{Plan: plan.Name}, Time("2027-03-10T09:00:00Z")))
			}
			Equal(t, "plans", got, sheets)
		})
	}
}

// sheetOf leaves out the meters that are only recorded.
func sheetOf(rights *meter.Entitlements) planSheet {
	var prices, quotas, modules, values []string
	if rights.Plan.OperatorOnly {
		prices = append(prices, "by an operator")
	}
	for _, price := range rights.Plan.StripePrices {
		prices = append(prices, price.Amount.Decimal.String())
	}
	for _, right := range rights.Meters {
		for _, q := range right.Quotas {
			if q.Listed && !right.Meter.Free {
				quotas = append(quotas, right.Meter.Name+" "+limitInWords(q.Quota))
			}
		}
	}
	for _, module := range rights.Catalog.Modules {
		if rights.Module(module) == meter.ModuleOn {
			modules = append(modules, module)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(rights.Plan.Values)) {
		values = append(values, fmt.Sprintf("%s %s", name, rights.Plan.Values[name]))
	}
	return planSheet{strings.Join(prices, " "), strings.Join(quotas, ", "), strings.Join(modules, " "), strings.Join(values, ", ")}
}

func limitInWords(q catalog.Quota) string {
	if q.Limit == catalog.Unlimited {
		return "unlimited"
	}
	words := strings.TrimSuffix(fmt.Sprint(q.Limit, "/", q.Per), "/")
	if q.Over != catalog.Block {
		words += " " + string(q.Over)
	}
	return words
}
