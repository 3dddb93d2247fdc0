package control

import (
	"context"
	"net/http"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
	"github.com/tollgate-gw/tollgate/meter"
)

type newGrant struct {
	Name           string           `json:"name,omitempty" maxLength:"64" doc:"One of the catalog's grants. Otherwise give credits or modules, and a reason."`
	Quantity       int64            `json:"quantity,omitempty" minimum:"1" maximum:"1000" doc:"How many of the named grant. 1 by default."`
	Credits        map[string]int64 `json:"credits,omitempty" doc:"Units by meter."`
	Modules        []string         `json:"modules,omitempty"`
	ExpiresAt      *time.Time       `json:"expires_at,omitempty" doc:"Left out, it lasts as the catalog says, or else until it is spent."`
	IdempotencyKey string           `json:"idempotency_key,omitempty" maxLength:"255" doc:"A repeat, however late, gets the first grant."`
	Reason         string           `json:"reason,omitempty" maxLength:"500"`
}

type grantUse struct {
	At        time.Time `json:"at"`
	Meter     string    `json:"meter"`
	Quantity  int64     `json:"quantity"`
	RequestID string    `json:"request_id" doc:"The X-Request-Id, or the idempotency key."`
}

func (s *server) addGrantRoutes() {
	register(s, operation{id: "list-grants", pattern: "GET /v1/orgs/{org}/grants", needs: seeBilling, summary: "List an org's grants, and what is left of each"}, s.listGrants)
	register(s, operation{id: "add-grant", pattern: "POST /v1/orgs/{org}/grants", needs: support, status: http.StatusCreated, summary: "Give an org credits or modules"}, s.addGrant)
	register(s, operation{id: "revoke-grant", pattern: "DELETE /v1/orgs/{org}/grants/{id}", needs: support, summary: "End a grant"}, s.revokeGrant)
	register(s, operation{
		id: "list-grant-uses", pattern: "GET /v1/orgs/{org}/grants/{id}/uses", needs: seeBilling,
		summary: "List when a grant's credits were spent", headers: []replyHeader{completeHeader},
	}, s.listGrantUses)
}

func (s *server) listGrants(ctx context.Context, in *struct {
	Org string `path:"org"`
	input.Paging
}) (*reply[page[meter.GrantStatus]], error) {
	return pageOf(s.Engine.Grants(ctx, in.Org, in.Cursor, in.Limit))
}

func (s *server) addGrant(ctx context.Context, in *orgCall[newGrant]) (*reply[meter.GrantStatus], error) {
	b := in.Body
	made, err := s.Engine.AddGrant(ctx, origin(ctx, b.Reason), in.Org, meter.NewGrant{
		Name: b.Name, Quantity: b.Quantity, Credits: b.Credits, Modules: b.Modules, ExpiresAt: givenTime(b.ExpiresAt), IdempotencyKey: b.IdempotencyKey,
	})
	return &reply[meter.GrantStatus]{made}, err
}

func (s *server) revokeGrant(ctx context.Context, in *itemInput) (*struct{}, error) {
	return nil, s.Engine.RevokeGrant(ctx, origin(ctx, in.Reason), in.Org, in.ID)
}

func (s *server) listGrantUses(ctx context.Context, in *struct {
	Org string `path:"org"`
	ID  string `path:"id"`
	input.Paging
}) (*reply[page[grantUse]], error) {
	g, err := s.Engine.Grant(ctx, in.Org, in.ID)
	if err != nil {
		return nil, err
	}
	s.catchUp(ctx)
	events, next, err := billing.GrantUses(ctx, s.Ledger, in.Org, &g.Grant, in.Cursor, in.Limit)
	uses := make([]grantUse, len(events))
	for i, e := range events {
		uses[i] = grantUse{e.Time.UTC(), e.Meter, e.Quantity, e.Request}
	}
	return pageOf(uses, next, err)
}
