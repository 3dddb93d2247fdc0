// Package answer has what an app asks of a meter, the verdict that it gets, and
// the receipt that gives a repeated ask its first verdict.
package answer

import (
	"cmp"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
)

// An Ask is work that the business's app does by itself, outside the proxy.
type Ask struct {
	Org      string
	Meter    string
	Quantity int64
	// IdempotencyKey, if given, makes a repeat within ReceiptLife get the first
	// answer and change nothing.
	IdempotencyKey string
	Metadata       string // JSON, kept with the event
}

// A Verdict answers an Ask.
type Verdict struct {
	Verdict     string `json:"verdict" enum:"ok,limit_reached,billing_required,held"`
	Remaining   *int64 `json:"remaining" doc:"Included units and credits left afterwards; for a check, now. Null when unlimited."`
	Billable    int64  `json:"billable" doc:"How many of these units are overage, or credits of a billable grant."`
	Credited    int64  `json:"credited,omitempty" doc:"How many of these units came from grants."`
	HeldID      string `json:"held_id,omitempty" doc:"The held item, which a webhook will release."`
	UpgradeHint string `json:"upgrade_hint,omitempty"`
	Code        string `json:"code,omitempty" doc:"The refusal's code, as the catalog names it."`
	Status      int    `json:"status,omitempty" doc:"The meter's deny.status, for the app to answer with."`
	Detail      string `json:"detail,omitempty"`
}

// Consume is the verb of an ask that takes units.
const Consume = "consume"

// The verdicts that are no refusal.
const (
	OK   = "ok"
	Held = "held"
)

// Refused puts a refusal as a verdict.
func Refused(cat *catalog.Catalog, r *account.Refusal, remaining int64) Verdict {
	v := Verdict{
		Verdict: "limit_reached", Remaining: &remaining, UpgradeHint: r.UpgradeHint, Detail: r.Detail,
		Code: cmp.Or(r.Deny.Code, cat.Codes[string(r.Cause)], string(r.Cause)), Status: r.Deny.Status,
	}
	if r.Cause == account.BillingRequired {
		v.Verdict = string(account.BillingRequired)
	}
	return v
}
