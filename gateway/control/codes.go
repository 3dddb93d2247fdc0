package control

import "net/http"

type problemCode struct{ name, when string }

// problemCodes is every error of the control API, by status, for the OpenAPI document.
var problemCodes = map[int][]problemCode{
	http.StatusBadRequest: {
		{"invalid_request", "a parameter, a header or the body is wrong; the detail names it"},
	},
	http.StatusUnauthorized: {
		{"invalid_token", "the token is missing, unknown, expired or revoked"},
	},
	http.StatusPaymentRequired: {
		{"billing_required", "the org's plan or status does not allow the change; the catalog's codes can rename it"},
	},
	http.StatusForbidden: {
		{"forbidden", "the token's scope does not allow the call"},
		{"role_forbidden", "the member's role does not allow the call, or the call is not confined to one org"},
		{"plan_not_allowed", "the plan is for operators to give, or is of another group"},
		{"module_disabled", "the org's plan lacks the module; the catalog's codes can rename it"},
	},
	http.StatusNotFound: {
		{"no_route", "no call has this method and path"},
		{"unknown_org", "there is no such org"},
		{"unknown_key", "the org has no such key"},
		{"unknown_override", "the org has no such override"},
		{"unknown_grant", "the org has no such grant"},
		{"unknown_held_item", "the org has no such held work"},
		{"unknown_holding", "the org has no such holding"},
		{"unknown_notice", "the org has no such notice, or no longer has it"},
		{"unknown_line", "the org's reconciliation has no such line"},
		{"unknown_event", "no such event has come from Stripe"},
		{"unknown_node", "no such node is listed"},
		{"unknown_token", "there is no such control token"},
	},
	http.StatusRequestTimeout: {
		{"request_timeout", "the body did not arrive in time"},
	},
	http.StatusConflict: {
		{"idempotency_key_reused", "the key was used for another request"},
		{"already_released", "the held work has been released and charged"},
		{"no_room", "a holding does not fit; shortfall says by how much"},
		{"node_live", "the node is running, so it cannot be retired"},
		{"usage_ambiguous", "another node that is down must be started first, or retired in the same call; the detail names it"},
		{"too_many_tokens", "there are as many live control tokens as there may be"},
		{"stripe_not_configured", "this node has no Stripe key"},
		{"stripe_refused", "Stripe refused; the detail has its reason"},
		{"no_stripe_customer", "the org has no Stripe customer"},
		{"no_subscription", "the org has no subscription in Stripe"},
		{"already_subscribed", "the org has a subscription already"},
		{"payment_pending", "a subscription's first payment is still pending"},
		{"payment_overdue", "the subscription has an unpaid invoice"},
		{"subscription_ending", "the subscription is cancelled from the period's end"},
		{"subscription_paused", "a pause would void the change's invoice"},
		{"schedule_changed", "the subscription's schedule has just ended; try again"},
		{"preview_expired", "proration_date is not from a current preview"},
		{"not_on_sale", "Stripe has no active price for what is asked for"},
		{"unknown_price", "the subscription has a price that the catalog does not name"},
		{"bought_apart", "the add-on is on another subscription"},
		{"not_labelled", "the org does not carry the label that graduation asks for"},
		{"overage_not_reported", "overage that must reach Stripe first has not"},
		{"period_open", "the line's invoice is not final"},
		{"units_unbilled", "the line's unbilled units must be billed or written off first"},
		{"unbilled_changed", "the line has another number of unbilled units by now"},
		{"nothing_to_accept", "the line has no difference left"},
		{"unknown_customer", "there is no Stripe customer to bill the units to"},
		{"events_dropped", "the line's raw events are past their retention"},
	},
	http.StatusRequestEntityTooLarge: {
		{"body_too_large", "the body, or a batch of events, is over its limit"},
	},
	http.StatusInternalServerError: {
		{"internal_error", "a fault in Tollgate; the log has it"},
	},
	http.StatusBadGateway: {
		{"stripe_unavailable", "Stripe did not answer, or failed"},
	},
	http.StatusServiceUnavailable: {
		{"document_unreadable", "a stored document that the call needs is damaged; the detail names it, and other orgs are not affected"},
		{"store_unavailable", "a store did not answer; a change is wholly made or not at all, so read it back"},
		{"metering_unavailable", "a hard limit cannot be checked, or usage cannot be recorded; the catalog's codes can rename it"},
		{"overloaded", "the node has no room for the call just now; send it again"},
	},
}
