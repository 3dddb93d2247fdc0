package control

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
	"github.com/tollgate-gw/tollgate/meter"
)

type org struct {
	Org            string    `json:"org"`
	Plan           string    `json:"plan"`
	StripeCustomer string    `json:"stripe_customer"`
	CreatedAt      time.Time `json:"created_at"`

	Labels       []string                 `json:"labels,omitempty"`
	Subscription meter.Subscription       `json:"subscription,omitzero"`
	PausedUntil  time.Time                `json:"paused_until,omitzero"`
	AddOns       map[string]int64         `json:"add_ons,omitempty"`
	Overage      map[string]overageSwitch `json:"overage,omitempty" doc:"By meter."`
	ReleaseOff   []string                 `json:"release_off,omitempty" doc:"The meters whose held work is not released."`
}

func (s *server) orgOf(a meter.Account) org {
	cat := s.Engine.Catalog()
	o := org{a.Org, a.Plan, a.StripeCustomer, a.CreatedAt, a.Labels, a.Subscription, a.PausedUntil, a.AddOns, map[string]overageSwitch{}, a.ReleaseOff}
	for name, stored := range a.Overage {
		shown := overageSwitch{Enabled: stored.Enabled}
		if stored.SpendingCap.Valid {
			shown.SpendingCap = &spendingCap{stored.SpendingCap.Decimal.String(), cat.Currency}
		}
		o.Overage[name] = shown
	}
	return o
}

func (s *server) orgReply(a meter.Account, err error) (*reply[org], error) {
	return &reply[org]{s.orgOf(a)}, err
}

// itemInput names something of an org's that is to be removed.
type itemInput struct {
	Org    string `path:"org"`
	ID     string `path:"id"`
	Reason string `query:"reason" maxLength:"500" doc:"For the audit entry."`
}

type orgInput struct {
	Org string `path:"org"`
}

type orgCall[T any] struct {
	Org  string `path:"org"`
	Body T
}

type orgChange struct {
	Plan           *string   `json:"plan,omitempty" doc:"Active at once. A new org without one starts the trial, if the catalog has one."`
	LeaveGroup     bool      `json:"leave_group,omitempty" doc:"Lets an operator give a plan of another group."`
	Labels         *[]string `json:"labels,omitempty" doc:"Replaces them all."`
	StripeCustomer *string   `json:"stripe_customer,omitempty" doc:"Whose subscriptions the org follows, and who is billed for overage. Empty unlinks."`
	Reason         string    `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

type moduleSwitch struct {
	Enabled bool   `json:"enabled"`
	Reason  string `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

type moduleStatus struct {
	Module string            `json:"module"`
	State  meter.ModuleState `json:"state" enum:"on,off,locked"`
}

// orgPageInput selects a page of something that belongs to one org.
// A pageOrg is a page of orgs, under the name that its schema has.
type orgPageInput struct {
	Org string `query:"org" required:"true"`
	input.Paging
}

func (s *server) addOrgRoutes() {
	register(s, operation{id: "list-orgs", pattern: "GET /v1/orgs", needs: read, summary: "List orgs"}, s.listOrgs)
	register(s, operation{id: "get-org", pattern: "GET /v1/orgs/{org}", needs: read, summary: "Read an org"}, s.getOrg)
	register(s, operation{
		id: "put-org", pattern: "PUT /v1/orgs/{org}", needs: changeBilling, stripe: mayUseStripe, timeout: shopTimeout,
		summary: "Create an org, or change the fields given",
	}, s.putOrg)
	register(s, operation{id: "switch-module", pattern: "PUT /v1/orgs/{org}/modules/{module}", needs: changeOrg, summary: "Turn a module off or on"}, s.switchModule)
	register(s, operation{id: "get-entitlements", pattern: "GET /v1/orgs/{org}/entitlements", needs: read, summary: "Read what an org may do and has used"}, s.entitlements)
	register(s, operation{id: "list-audit", pattern: "GET /v1/audit", needs: seeBilling, summary: "List an org's changes, newest first"}, s.audit)
}

// A pageOrg is a page of orgs, under the name that its schema has.
type pageOrg struct {
	Items      []org    `json:"items" nullable:"false"`
	NextCursor string   `json:"next_cursor" doc:"Pass it as cursor for the next page. Empty on the last."`
	Unreadable []string `json:"unreadable,omitempty" doc:"The orgs that are missing from this page because their stored accounts are damaged."`
}

func (s *server) listOrgs(ctx context.Context, in *struct {
	Label string `query:"label" maxLength:"64" doc:"Leaves the other orgs out of each page, which may then be short or empty."`
	input.Paging
}) (*reply[pageOrg], error) {
	accounts, unreadable, next, err := s.Engine.ListAccounts(ctx, in.Cursor, in.Limit)
	orgs := []org{}
	for _, account := range accounts {
		if in.Label == "" || slices.Contains(account.Labels, in.Label) {
			orgs = append(orgs, s.orgOf(account))
		}
	}
	return &reply[pageOrg]{pageOrg{orgs, next, unreadable}}, err
}

func (s *server) getOrg(ctx context.Context, in *orgInput) (*reply[org], error) {
	account, err := s.Engine.Account(ctx, in.Org)
	if !mayAlso(ctx, seeBilling) {
		account.StripeCustomer, account.Subscription, account.Overage = "", meter.Subscription{}, nil
	}
	return s.orgReply(account, err)
}

func (s *server) putOrg(ctx context.Context, in *orgCall[*orgChange]) (*reply[org], error) {
	change := orEmpty(in.Body)
	return s.orgReply(s.seller().PutOrg(ctx, origin(ctx, change.Reason), in.Org, meter.OrgChange{
		Plan: change.Plan, LeaveGroup: change.LeaveGroup, StripeCustomer: change.StripeCustomer, Labels: change.Labels,
	}))
}

func (s *server) switchModule(ctx context.Context, in *struct {
	Org    string `path:"org"`
	Module string `path:"module"`
	Body   moduleSwitch
}) (*reply[moduleStatus], error) {
	state, err := s.Engine.SwitchModule(ctx, origin(ctx, in.Body.Reason), in.Org, in.Module, in.Body.Enabled)
	return &reply[moduleStatus]{moduleStatus{in.Module, state}}, err
}

func (s *server) entitlements(ctx context.Context, in *orgInput) (*reply[meter.OrgStatus], error) {
	status, err := s.Engine.Status(ctx, in.Org)
	return &reply[meter.OrgStatus]{status}, err
}

func (s *server) audit(ctx context.Context, in *orgPageInput) (*reply[page[meter.AuditEntry]], error) {
	return pageOf(s.Engine.Audit(ctx, in.Org, in.Cursor, in.Limit))
}
