package control

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
)

// A scope is the job that a token was made for.
type scope string

const (
	scopeOperator scope = "operator"
	scopeSupport  scope = "support"
	scopeFinance  scope = "finance"
	scopeReadOnly scope = "read_only"
	scopeApp      scope = "app"
)

// A permission is what a call needs of its caller.
type permission string

const (
	read          permission = "read"
	seeBilling    permission = "see_billing"
	changeOrg     permission = "change_org"
	changeBilling permission = "change_billing"
	support       permission = "support"
	finance       permission = "finance"
	operate       permission = "operate"
)

var everyScope = []scope{scopeOperator, scopeSupport, scopeFinance, scopeReadOnly, scopeApp}

var scopesWith = map[permission][]scope{
	read:          everyScope,
	seeBilling:    everyScope,
	changeOrg:     {scopeOperator, scopeSupport, scopeApp},
	changeBilling: {scopeOperator, scopeApp},
	support:       {scopeOperator, scopeSupport},
	finance:       {scopeOperator, scopeFinance},
	operate:       {scopeOperator},
}

// mayAlso is for a call that shows or does more for some callers.
func mayAlso(ctx context.Context, p permission) bool { return callerOf(ctx).refusal(p) == nil }

// refusal is nil if the caller has the permission. The scope is asked first,
// so that a role can only take away.
func (c caller) refusal(p permission) *problem.Problem {
	if !slices.Contains(scopesWith[p], c.scope) {
		return problem.New(http.StatusForbidden, "forbidden",
			fmt.Sprintf("This token's scope is %s; the call needs %s.", c.scope, oneOf(scopesWith[p])))
	}
	if c.role == "" {
		return nil
	}
	switch p {
	case read, changeOrg:
		return nil
	case seeBilling:
		return c.roleRefusal("see", c.roles.SeeBilling)
	case changeBilling:
		return c.roleRefusal("change", c.roles.ChangeBilling)
	default:
		return roleForbidden("This call is for staff, and cannot be made for an org's member.")
	}
}

func (c caller) roleRefusal(verb string, allowed []string) *problem.Problem {
	switch {
	case slices.Contains(allowed, c.role):
		return nil
	case len(allowed) == 0:
		return roleForbidden(fmt.Sprintf("The catalog lets no role %s billing.", verb))
	default:
		return roleForbidden(fmt.Sprintf("The role %s may not %s billing; that takes %s.", c.role, verb, oneOf(allowed)))
	}
}

func roleForbidden(detail string) *problem.Problem {
	return problem.New(http.StatusForbidden, "role_forbidden", detail)
}

// restrict makes a call check its caller before its body is read, and says in
// the OpenAPI document who may make it.
func restrict(declared *huma.Operation, op operation) {
	scopes := scopesWith[op.needs]
	if scopes == nil {
		panic(op.pattern + " does not say which permission it needs")
	}
	declared.Security = []map[string][]string{{"token": {}}}
	declared.Description = "Needs a token whose scope is " + oneOf(scopes) + "."
	declared.Extensions = map[string]any{"x-permission": op.needs}
	declared.Parameters = []*huma.Param{{Ref: "#/components/parameters/Role"}}
	declared.Middlewares = huma.Middlewares{func(call huma.Context, next func(huma.Context)) {
		c := callerOf(call.Context())
		refusal := c.refusal(op.needs)
		if refusal == nil && c.role != "" && !op.orgInBody && !namesOrg(call) {
			refusal = roleForbidden("A call made for an org's member must be confined to that org.")
		}
		if refusal == nil && c.org != "" && cmp.Or(call.Param("org"), call.Query("org")) != c.org {
			refusal = roleForbidden("This link is for another org.")
		}
		if refusal == nil {
			next(call)
			return
		}
		_, w := humago.Unwrap(call)
		writeProblem(w, refusal)
	}}
}

func roleParameter() *huma.Param {
	return &huma.Param{
		Name: roleHeader, In: "header", Schema: &huma.Schema{Type: huma.TypeString, MinLength: new(1), MaxLength: new(64)},
		Description: "The role of the org's member that the call is made for. It only narrows what the token may do: " +
			"billing takes a role that the catalog names, and calls for staff or across orgs are refused.",
	}
}

// namesOrg counts only a parameter that the call reads.
func namesOrg(call huma.Context) bool {
	return slices.ContainsFunc(call.Operation().Parameters, func(p *huma.Param) bool {
		return p.Name == "org" && (p.In == "path" || (p.In == "query" && call.Query("org") != ""))
	})
}

// oneOf writes "a, b or c".
func oneOf[T ~string](choices []T) string {
	var b strings.Builder
	for i, choice := range choices {
		switch {
		case i == 0:
		case i == len(choices)-1:
			b.WriteString(" or ")
		default:
			b.WriteString(", ")
		}
		b.WriteString(string(choice))
	}
	return b.String()
}
