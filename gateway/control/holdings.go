package control

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
	"github.com/tollgate-gw/tollgate/meter"
)

type holdingMove struct {
	input.HoldingPath
	Body *justification
}

type holdingChange struct {
	Parent    string     `json:"parent,omitempty" maxLength:"200" doc:"The id, METER/NAME, of a holding of another gauge. Left out, it has none."`
	ExpiresAt *time.Time `json:"expires_at,omitempty" doc:"When it stops counting. Left out, it never does."`
	AddOn     string     `json:"add_on,omitempty" maxLength:"64" doc:"Binds it to a vacant slot of this add-on. Left out, it keeps its slot, and gets one when the org's other units run out."`
	Reason    string     `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

func (s *server) addHoldingRoutes() {
	const path = "/v1/orgs/{org}/holdings/{meter}/{name}"
	register(s, operation{id: "list-holdings", pattern: "GET /v1/orgs/{org}/holdings", needs: read, summary: "List the named units of an org's gauges"}, s.listHoldings)
	register(s, operation{id: "get-holding", pattern: "GET " + path, needs: read, summary: "Read a holding"}, s.getHolding)
	register(s, operation{id: "put-holding", pattern: "PUT " + path, needs: changeOrg, summary: "Take a named unit of a gauge if there is room, or replace its parent and expiry"}, s.putHolding)
	register(s, operation{id: "remove-holding", pattern: "DELETE " + path, needs: changeOrg, summary: "Remove a holding, and free its unit"}, s.removeHolding)
	for _, call := range []struct {
		verb, summary string
		move          func(ctx context.Context, by meter.Origin, org, gauge, name string) (meter.Holding, error)
	}{
		{"lock", "Make a holding read-only, and still counted", s.Engine.LockHolding},
		{"unlock", "Lift a holding's lock", s.Engine.UnlockHolding},
		{"archive", "Make a holding read-only, and stop counting it and its children", s.Engine.ArchiveHolding},
		{"restore", "Bring back an archived holding, if there is room for it and its children", s.Engine.RestoreHolding},
	} {
		register(s, operation{id: call.verb + "-holding", pattern: "POST " + path + "/" + call.verb, needs: changeBilling, summary: call.summary},
			func(ctx context.Context, in *holdingMove) (*reply[meter.Holding], error) {
				moved, err := call.move(ctx, origin(ctx, orEmpty(in.Body).Reason), in.Org, in.Meter, in.Name)
				return &reply[meter.Holding]{moved}, err
			})
	}
	register(s, operation{
		id: "preview-add-on", pattern: "GET /v1/orgs/{org}/add_ons/{add_on}/effect", needs: seeBilling,
		summary: "Say which holdings another quantity of an add-on would affect",
	}, s.previewAddOn)
}

func (s *server) listHoldings(ctx context.Context, in *struct {
	Org    string `path:"org"`
	Meter  string `query:"meter" maxLength:"64"`
	Parent string `query:"parent" maxLength:"200" doc:"Only the children of the holding with this id."`
	input.Paging
}) (*reply[page[meter.Holding]], error) {
	return pageOf(s.Engine.Holdings(ctx, in.Org, meter.HoldingQuery{Meter: in.Meter, Parent: in.Parent, Cursor: in.Cursor, Limit: in.Limit}))
}

func (s *server) getHolding(ctx context.Context, in *input.HoldingPath) (*reply[meter.Holding], error) {
	found, err := s.Engine.Holding(ctx, in.Org, in.Meter, in.Name)
	return &reply[meter.Holding]{found}, err
}

func (s *server) putHolding(ctx context.Context, in *struct {
	input.HoldingPath
	Body *holdingChange
}) (*reply[meter.HoldingVerdict], error) {
	b := orEmpty(in.Body)
	verdict, err := s.Engine.PutHolding(ctx, origin(ctx, b.Reason), in.Org, meter.NewHolding{
		Meter: in.Meter, Name: in.Name, Parent: b.Parent, ExpiresAt: givenTime(b.ExpiresAt), AddOn: b.AddOn,
	})
	return &reply[meter.HoldingVerdict]{verdict}, err
}

func (s *server) removeHolding(ctx context.Context, in *struct {
	input.HoldingPath
	Reason string `query:"reason" maxLength:"500" doc:"For the audit entry."`
}) (*struct{}, error) {
	return nil, s.Engine.RemoveHolding(ctx, origin(ctx, in.Reason), in.Org, in.Meter, in.Name)
}

func (s *server) previewAddOn(ctx context.Context, in *struct {
	Org      string   `path:"org"`
	AddOn    string   `path:"add_on"`
	Quantity int64    `query:"quantity" required:"true" minimum:"0"`
	Archive  []string `query:"archive" maxItems:"1000" doc:"The ids of holdings to archive in the same step, with commas between."`
}) (*reply[meter.AddOnEffect], error) {
	effect, err := s.Engine.PreviewAddOn(ctx, in.Org, in.AddOn, in.Quantity, in.Archive...)
	return &reply[meter.AddOnEffect]{effect}, err
}
