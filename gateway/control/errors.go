package control

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/tollgate-gw/tollgate/billing"
	records "github.com/tollgate-gw/tollgate/billing/finance"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/billing/reconcile"
	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const invalidRequest = "invalid_request"

// The framework makes its errors through a package variable.
func init() { huma.NewError = frameworkProblem }

func frameworkProblem(status int, message string, errs ...error) huma.StatusError {
	switch status {
	case http.StatusRequestEntityTooLarge:
		return problem.New(http.StatusRequestEntityTooLarge, "body_too_large", fmt.Sprintf("body: it is over the limit of %d bytes", maxBodyBytes))
	case http.StatusRequestTimeout:
		return problem.New(http.StatusRequestTimeout, "request_timeout", "body: it did not arrive in time")
	case http.StatusInternalServerError:
		return problem.New(http.StatusInternalServerError, "internal_error", message)
	case http.StatusUnprocessableEntity:
		status = http.StatusBadRequest
	}
	var mistakes []string
	for _, err := range errs {
		if detail, ok := errors.AsType[*huma.ErrorDetail](err); ok {
			mistakes = append(mistakes, mistakeOf(detail))
		}
	}
	if len(mistakes) > 0 {
		message = strings.Join(mistakes[:min(len(mistakes), 10)], ". ")
	}
	return problem.New(status, invalidRequest, message)
}

func mistakeOf(d *huma.ErrorDetail) string {
	switch _, unparsed := d.Value.([]byte); {
	case d.Message == "unexpected property" || d.Message == "unknown query parameter":
		return d.Location + ": this call has no such field; check the spelling against /openapi.json"
	case strings.Contains(d.Message, "RFC 3339"):
		return d.Location + ": write a time with its zone, such as 2027-01-01T00:00:00Z"
	case d.Location == "body" && (unparsed || !strings.HasPrefix(d.Message, "expected")):
		return "body: " + d.Message + "; send a JSON object"
	default:
		return d.Location + ": " + d.Message
	}
}

func badField(field, reason string) error {
	return problem.New(http.StatusBadRequest, invalidRequest, field+": "+reason)
}

var errNoStripeKey = problem.New(http.StatusConflict, "stripe_not_configured", "This node has no Stripe key; set STRIPE_SECRET_KEY and restart it.")

var knownErrors = map[error]*problem.Problem{
	meter.ErrPanic:           panicProblem(),
	meter.ErrUnknownOrg:      problem.New(http.StatusNotFound, "unknown_org", "org: there is none with this id; PUT /v1/orgs/{org} creates one"),
	meter.ErrKeyReused:       problem.New(http.StatusConflict, "idempotency_key_reused", "idempotency_key: it was used for another request; give each request its own"),
	meter.ErrUnknownOverride: problem.New(http.StatusNotFound, "unknown_override", "id: this org has no such override; GET /v1/orgs/{org}/overrides lists them"),
	meter.ErrUnknownGrant:    problem.New(http.StatusNotFound, "unknown_grant", "id: this org has no such grant; GET /v1/orgs/{org}/grants lists them"),
	meter.ErrUnknownHeld:     problem.New(http.StatusNotFound, "unknown_held_item", "id: this org has no such held item; GET /v1/orgs/{org}/held lists them"),
	meter.ErrReleased:        problem.New(http.StatusConflict, "already_released", "id: the item has been released and charged"),
	meter.ErrUnknownHolding:  problem.New(http.StatusNotFound, "unknown_holding", "name: this org has no such holding; GET /v1/orgs/{org}/holdings lists them"),
	meter.ErrUnknownKey:      problem.New(http.StatusNotFound, "unknown_key", "id: this org has no key with this id, which starts with key_; GET /v1/orgs/{org}/keys lists them"),

	notice.ErrUnknownNotice:  problem.New(http.StatusNotFound, "unknown_notice", "id: this org has no such notice, or no longer has it; GET /v1/orgs/{org}/notices lists them"),
	records.ErrUnknownEvent:  problem.New(http.StatusNotFound, "unknown_event", "id: no such event has come from Stripe; GET /v1/billing/stripe_events lists them"),
	reconcile.ErrUnknownLine: problem.New(http.StatusNotFound, "unknown_line", "line: this org has no such line; GET /v1/billing/reconciliation lists them"),
	follow.ErrNotLinked:      problem.New(http.StatusConflict, "no_stripe_customer", "The org has no Stripe customer; PUT /v1/orgs/{org} sets stripe_customer."),
}

// problemOf turns a handler's error into a problem. One that it does not know
// can only have come from a store.
func (s *server) problemOf(call string, err error) error {
	if p, ok := errors.AsType[*problem.Problem](err); ok {
		return p
	}
	if refused, ok := errors.AsType[*meter.RefusedError](err); ok {
		refusal := refused.Refusal
		refusal.Deny.Code = cmp.Or(refusal.Deny.Code, s.Engine.Catalog().Codes[string(refusal.Cause)])
		return problem.FromRefusal(&refusal)
	}
	if lack, ok := errors.AsType[*meter.NoRoomError](err); ok {
		p := problem.New(http.StatusConflict, "no_room", lack.Error())
		p.Shortfall, p.UpgradeHint = lack.Shortfall, lack.UpgradeHint
		return p
	}
	if guard, ok := errors.AsType[*meter.GuardError](err); ok {
		return problem.New(http.StatusForbidden, "plan_not_allowed", guard.Reason)
	}
	if field, ok := errors.AsType[*meter.FieldError](err); ok {
		return badField(field.Field, field.Reason)
	}
	if failed, ok := errors.AsType[*billing.StripeError](err); ok && failed.Refused() {
		return problem.New(http.StatusConflict, "stripe_refused", failed.Error())
	} else if ok {
		return problem.New(http.StatusBadGateway, "stripe_unavailable", err.Error())
	}
	if conflict, ok := errors.AsType[*billing.ConflictError](err); ok {
		return problem.New(http.StatusConflict, conflict.Code, conflict.Reason)
	}
	if query, ok := errors.AsType[*rollup.QueryError](err); ok {
		return badField(query.Field, query.Reason)
	}
	if s.Engine.Documents().ReportUnreadable(err) {
		return problem.New(http.StatusServiceUnavailable, "document_unreadable", "A stored document is damaged, and a repair must bring it back: "+err.Error())
	}
	for known, p := range knownErrors {
		if errors.Is(err, known) {
			return p
		}
	}
	s.Log.Warn("a control call failed", "call", call, "error", err)
	return problem.New(http.StatusServiceUnavailable, "store_unavailable", "A store (in a fleet, Redis or for usage ClickHouse) did not answer: "+err.Error())
}

func writeProblem(w http.ResponseWriter, p *problem.Problem) {
	w.Header().Set("Content-Type", problem.MediaType)
	w.WriteHeader(p.Status)
	_, _ = w.Write(p.JSON()) // the caller has gone
}
