// Package problem is the one shape that errors have on both listeners: RFC 9457
// problem details with a code.
package problem

import (
	"cmp"
	"encoding/json"
	"net/http"

	"github.com/tollgate-gw/tollgate/meter"
)

// MediaType is the Content-Type of a problem.
const MediaType = "application/problem+json"

const quotaExceededType = "https://iana.org/assignments/http-problem-types#quota-exceeded"

// A Problem says why a call failed.
type Problem struct {
	Type        string   `json:"type"`
	Title       string   `json:"title"`
	Status      int      `json:"status"`
	Code        string   `json:"code" doc:"A stable name for the cause."`
	Detail      string   `json:"detail"`
	Reason      string   `json:"reason,omitempty" doc:"With module_disabled, not_in_plan or turned_off. For a lapsed org, its status."`
	UpgradeHint string   `json:"upgrade_hint,omitempty"`
	Violated    []string `json:"violated-policies,omitempty"`

	Shortfall map[string]int64 `json:"shortfall,omitempty" doc:"With no_room: how many units are missing, by meter."`
	Index     *int             `json:"index,omitempty" doc:"Which event of a batch is bad, counting from 0."`
}

// New returns a problem that means no more than its status and code.
func New(status int, code, detail string) *Problem {
	return &Problem{Type: "about:blank", Title: http.StatusText(status), Status: status, Code: code, Detail: detail}
}

// FromRefusal gives a refusal its status.
func FromRefusal(r *meter.Refusal) *Problem {
	status := http.StatusServiceUnavailable
	switch r.Cause {
	case meter.InvalidKey:
		status = http.StatusUnauthorized
	case meter.BillingRequired:
		status = http.StatusPaymentRequired
	case meter.ModuleDisabled:
		status = http.StatusForbidden
	case meter.RateLimited, meter.QuotaExceeded:
		status = http.StatusTooManyRequests
	}
	p := New(cmp.Or(r.Deny.Status, status), cmp.Or(r.Deny.Code, string(r.Cause)), r.Detail)
	p.Reason, p.UpgradeHint, p.Violated = r.Reason, r.UpgradeHint, r.Violated
	if len(r.Violated) > 0 {
		p.Type, p.Title = quotaExceededType, "Quota Exceeded"
	}
	return p
}

// JSON is the body of the reply.
func (p *Problem) JSON() []byte {
	b, _ := json.Marshal(p) // strings and numbers always encode
	return append(b, '\n')
}

func (p *Problem) Error() string { return p.Detail }

// GetStatus lets the control API's handlers return a problem as an error.
func (p *Problem) GetStatus() int { return p.Status }

// ContentType tells the control API's framework how to label a problem.
func (p *Problem) ContentType(string) string { return MediaType }
