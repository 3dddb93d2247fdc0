package console

import (
	"crypto/rand"
	"strconv"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const (
	holdingCall = "/v1/orgs/{org}/holdings/{meter}/{name}"
	resolveCall = "POST /v1/orgs/{org}/billing/reconciliation/{line}/resolutions"
)

// actions are all the changes that the console can make, by the name in their address.
var actions = map[string]action{
	"create-org": {title: "Create org", call: "PUT /v1/orgs/{org}", done: "The org is created.", fields: newOrgFields, creates: true},
	"edit-org":   {title: "Edit details", call: "PUT /v1/orgs/{org}", done: "The details are saved.", fields: detailFields},
	"change-plan": {
		title: "Change plan", call: "PUT /v1/orgs/{org}", done: "The plan is changed.", fields: planFields,
		about: "The plan is active at once, and ends any trial. A subscription in Stripe is changed with it, or ended if the plan has no price.",
	},
	"pause": {
		title: "Pause org", call: "PUT /v1/orgs/{org}/pause", done: "The org is paused.", danger: true, about: "A paused org is read-only.",
		fields: fixed(field{Name: "until", Label: "Until", Hint: startOfDay, Kind: day, Required: true}),
	},
	"resume": {title: "Resume org", call: "DELETE /v1/orgs/{org}/pause", done: "The pause has ended.", reason: reasonInQuery},
	"module-on": {
		title: "Turn module on", call: "PUT /v1/orgs/{org}/modules/{module}", done: "The module is on.", fields: fixed(hidden("enabled", flag, "true")),
	},
	"module-off": {
		title: "Turn module off", call: "PUT /v1/orgs/{org}/modules/{module}", done: "The module is off.", danger: true,
		about: "Calls that need it are refused at once.", fields: fixed(hidden("enabled", flag, "false")),
	},
	"create-key": {
		title: "Create key", call: "POST /v1/orgs/{org}/keys", about: "The key is shown once.",
		fields: fixed(field{Name: "name", Label: "Name", Kind: text}, expiry),
	},
	"revoke-key": {
		title: "Revoke key", call: "DELETE /v1/orgs/{org}/keys/{id}", done: "The key is revoked.", danger: true, reason: reasonInQuery,
		about: "Calls with this key are refused at once. This cannot be undone.",
	},
	"set-add-on": {
		title: "Set add-on", call: "PUT /v1/orgs/{org}/add_ons/{add_on}", done: "The add-on is set.", fields: addOnFields,
		about: "A subscription in Stripe is changed with it.",
	},
	"set-overage": {title: "Set overage", call: "PUT /v1/orgs/{org}/overage/{meter}", done: "Overage is set.", fields: overageFields},
	"add-grant": {
		title: "Add grant", call: "POST /v1/orgs/{org}/grants", done: "The grant is in force.", fields: grantFields, reason: requiredReason,
		about: "Credits are spent once the plan's allowance is, and before any overage.",
	},
	"revoke-grant": {
		title: "Revoke grant", call: "DELETE /v1/orgs/{org}/grants/{id}", done: "The grant is revoked.", danger: true, reason: reasonInQuery,
		about: "What is left of it is lost.",
	},
	"override-limit": {
		title: "Override limit", call: "POST /v1/orgs/{org}/overrides", done: "The override is in force.", fields: limitFields, reason: requiredReason,
	},
	"unlock-module": {
		title: "Unlock module", call: "POST /v1/orgs/{org}/overrides", done: "The module is unlocked.", reason: requiredReason,
		about: "An override gives the org a module that its plan lacks.", fields: func(s subject) []field {
			return []field{{Name: "module", Label: "Module", Kind: text, Required: true, Value: s.param("module"), Options: choices(s.Modules)}, expiry}
		},
	},
	"remove-override": {
		title: "Remove override", call: "DELETE /v1/orgs/{org}/overrides/{id}", done: "The override is removed.", danger: true, reason: reasonInQuery,
	},
	"lock-holding": {
		title: "Lock holding", call: "POST " + holdingCall + "/lock", done: "The holding is locked.",
		about: "It becomes read-only, and still counts.",
	},
	"unlock-holding": {title: "Unlock holding", call: "POST " + holdingCall + "/unlock", done: "The holding is unlocked."},
	"archive-holding": {
		title: "Archive holding", call: "POST " + holdingCall + "/archive", done: "The holding is archived.", danger: true,
		about: "It and its children become read-only, and stop counting.",
	},
	"restore-holding": {title: "Restore holding", call: "POST " + holdingCall + "/restore", done: "The holding is restored."},
	"cancel-held": {
		title: "Cancel held work", call: "DELETE /v1/orgs/{org}/held/{id}", done: "The held work is cancelled.", danger: true, reason: reasonInQuery,
		about: "It is never released, and costs nothing.",
	},
	"report": {
		title: "Report overage now", call: "POST /v1/billing/report", done: "A round of reporting has ended.", reason: noReason,
		about: "Sends all pending overage to Stripe, without waiting for the next round.",
	},
	"bill": {
		title: "Bill unbilled units", call: resolveCall, done: "The decision to bill is recorded.", fields: decision("bill"),
		about: "They go on the customer's next invoice in Stripe.",
	},
	"write-off": {
		title: "Write off unbilled units", call: resolveCall, done: "The units are written off.", fields: decision("write_off"), danger: true, reason: requiredReason,
		about: "They will never be billed.",
	},
	"accept": {
		title: "Accept differences", call: resolveCall, done: "The differences are accepted.", fields: fixed(hidden("action", text, "accept")), reason: requiredReason,
		about: "Signs off the differences that billing or writing off does not settle.",
	},
}

const startOfDay = "The start of this day, in UTC."

var expiry = field{Name: "expires_at", Label: "Expires", Hint: startOfDay, Kind: day}

func fixed(fields ...field) func(subject) []field {
	return func(subject) []field { return append([]field{}, fields...) }
}

func hidden(name string, k kind, value string) field {
	return field{Name: name, Label: name, Kind: k, Value: value, Hidden: true}
}

// choices offers each name as itself, after any first options.
func choices(names []string, first ...option) []option {
	for _, name := range names {
		first = append(first, option{name, name})
	}
	return first
}

func namesOf[T any](items []T, name func(T) string) (names []string) {
	for _, item := range items {
		names = append(names, name(item))
	}
	return names
}

func (s subject) planNames() []string {
	return namesOf(s.Plans, func(p *catalog.Plan) string { return p.Name })
}

func newOrgFields(s subject) []field {
	noPlan := option{Label: "None"}
	if s.Lifecycle.Trial != nil {
		noPlan.Label = "Start the trial"
	}
	return []field{
		{Name: "org", Label: "Org id", Hint: "Your own id for the customer. It cannot be changed.", Kind: text, Required: true},
		{Name: "plan", Label: "Plan", Kind: text, Options: choices(s.planNames(), noPlan)},
	}
}

func detailFields(s subject) []field {
	return []field{
		{Name: "stripe_customer", Label: "Stripe customer", Hint: "Starts with cus_.", Kind: text, Value: s.account.StripeCustomer, sentEmpty: true},
		{Name: "labels", Label: "Labels", Hint: "With commas between.", Kind: names, Value: strings.Join(s.account.Labels, ", "), sentEmpty: true},
	}
}

func planFields(s subject) []field {
	return []field{{Name: "plan", Label: "Plan", Kind: text, Required: true, Value: s.account.Plan, Options: choices(s.planNames())}}
}

func addOnFields(s subject) []field {
	held := strconv.FormatInt(s.account.AddOns[s.param("add_on")], 10)
	return []field{{Name: "quantity", Label: "Quantity", Hint: "0 removes it.", Kind: integer, Required: true, Value: held}}
}

func overageFields(s subject) []field {
	enabled := field{Name: "enabled", Label: "Past the limit", Kind: flag, Options: []option{{"", "As the plan says"}, {"true", "Bill overage"}, {"false", "Refuse"}}}
	most := field{Name: "spending_cap", Label: "Spending cap", Hint: "The most overage in a window, in " + strings.ToUpper(s.Currency) + ".", Kind: amount}
	set := s.account.Overage[s.param("meter")]
	if set.Enabled != nil {
		enabled.Value = strconv.FormatBool(*set.Enabled)
	}
	if set.SpendingCap.Valid {
		most.Value = set.SpendingCap.Decimal.String()
	}
	return []field{enabled, most}
}

func grantFields(s subject) []field {
	fields := []field{hidden("idempotency_key", text, "console-"+rand.Text())} // a form sent twice grants once
	if len(s.Grants) > 0 {
		offered := choices(namesOf(s.Grants, func(g *catalog.Grant) string { return g.Name }), option{Label: "Custom, with the credits below"})
		fields = append(fields, field{Name: "name", Label: "Grant", Kind: text, Options: offered})
	}
	for _, m := range s.Meters {
		if m.Kind == catalog.Counter && !m.Free {
			fields = append(fields, field{Name: "credits." + m.Name, Label: "Credits of " + m.Name, Kind: integer})
		}
	}
	return append(fields, expiry)
}

func limitFields(s subject) []field {
	return []field{
		{Name: "meter", Label: "Meter", Kind: text, Required: true, Options: choices(namesOf(s.Meters, func(m *catalog.Meter) string { return m.Name }))},
		{Name: "unlimited", Label: "New limit", Kind: flag, Options: []option{{"", "The number below"}, {"true", "Unlimited"}}},
		{Name: "limit", Label: "Limit", Kind: integer},
		expiry,
	}
}

// decision sends the quantity that finance was shown, so the API refuses it if that has changed.
func decision(action string) func(subject) []field {
	return func(s subject) []field {
		fields := []field{hidden("action", text, action), {Name: "quantity", Label: "Units", Kind: integer, Required: true, ReadOnly: true, Value: s.param("quantity")}}
		if action == "bill" {
			hint := "In " + strings.ToUpper(s.Currency) + ". By default, what the units would have added to the invoice."
			fields = append(fields, field{Name: "amount", Label: "Amount", Hint: hint, Kind: amount})
		}
		return fields
	}
}
