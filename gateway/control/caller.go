package control

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"strings"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const (
	adminName  = "admin" // of the admin token
	roleHeader = "X-Tollgate-Role"
)

var errTokenUnchecked = problem.New(http.StatusServiceUnavailable, "store_unavailable",
	"The token cannot be checked while the store is away; the admin token still works.")

// A caller is who makes a call.
type caller struct {
	token string // its id; empty for the admin token
	name  string // the token's
	scope scope
	role  string        // of the org's member that the call is made for, if any
	org   string        // the only one that it may name, if it came by a member's link
	roles catalog.Roles // as they were when the call arrived
}

func (t token) holder() caller { return caller{token: t.ID, name: t.Name, scope: t.Scope} }

type callerKey struct{}

// callerOf returns a caller who may do nothing when the call had no token.
func callerOf(ctx context.Context) caller {
	c, _ := ctx.Value(callerKey{}).(caller)
	return c
}

// A justification is the body of a change that takes nothing else.
type justification struct {
	Reason string `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

// origin says, for the audit entry, who makes a change.
func origin(ctx context.Context, reason string) meter.Origin {
	c := callerOf(ctx)
	if c.role != "" {
		return meter.Origin{Actor: c.name + " (" + c.role + ")", Reason: reason}
	}
	return meter.Origin{Actor: c.name, Reason: reason, Operator: c.scope == scopeOperator}
}

// identify reads a call's token and its member's role.
func (s *server) identify(r *http.Request) (caller, *problem.Problem) {
	c, refusal := s.tokenHolder(r.Context(), r.Header.Get("Authorization"))
	roles := r.Header.Values(roleHeader)
	if refusal != nil || len(roles) == 0 {
		return c, refusal
	}
	// Reading an empty role as none would give a member all that the token can do.
	if len(roles) > 1 || !catalog.ValidRole(roles[0]) {
		return caller{}, problem.New(http.StatusBadRequest, invalidRequest,
			roleHeader+": send one role of 1 to 64 letters, digits, spaces and _ . : -, or leave the header out")
	}
	c.role, c.roles = roles[0], s.Engine.Catalog().Roles
	return c, nil
}

func (s *server) tokenHolder(ctx context.Context, authorization string) (caller, *problem.Problem) {
	scheme, secret, _ := strings.Cut(authorization, " ")
	if secret = strings.TrimSpace(secret); strings.EqualFold(scheme, "Bearer") {
		if given := sha256.Sum256([]byte(secret)); subtle.ConstantTimeCompare(given[:], s.adminHash[:]) == 1 {
			return caller{name: adminName, scope: scopeOperator}, nil
		}
		switch found, ok, err := s.tokens.find(ctx, secret); {
		case err != nil: // the log has the cause, which is not for a stranger
			return caller{}, errTokenUnchecked
		case ok:
			return found.holder(), nil
		}
	}
	return caller{}, problem.New(http.StatusUnauthorized, "invalid_token",
		"Send the admin token, or a control token that has not expired or been revoked, as Authorization: Bearer TOKEN.")
}
