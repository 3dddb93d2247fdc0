package control

import (
	"context"

	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
	"github.com/tollgate-gw/tollgate/meter"
)

type releaseSwitch struct {
	Enabled bool   `json:"enabled"`
	Reason  string `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

func (s *server) addHeldRoutes() {
	register(s, operation{id: "list-held", pattern: "GET /v1/orgs/{org}/held", needs: read, summary: "List the work that waits for room, in order"}, s.listHeld)
	register(s, operation{id: "cancel-held", pattern: "DELETE /v1/orgs/{org}/held/{id}", needs: changeOrg, summary: "Cancel held work, uncharged"}, s.cancelHeld)
	register(s, operation{id: "switch-release", pattern: "PUT /v1/orgs/{org}/held_release/{meter}", needs: changeOrg, summary: "Stop or resume the release of a meter's held work"}, s.switchRelease)
}

func (s *server) listHeld(ctx context.Context, in *struct {
	Org   string `path:"org"`
	Meter string `query:"meter" maxLength:"64"`
	input.Paging
}) (*reply[page[meter.HeldItem]], error) {
	return pageOf(s.Engine.Held(ctx, in.Org, in.Meter, in.Cursor, in.Limit))
}

func (s *server) cancelHeld(ctx context.Context, in *itemInput) (*struct{}, error) {
	return nil, s.Engine.CancelHeld(ctx, origin(ctx, in.Reason), in.Org, in.ID)
}

func (s *server) switchRelease(ctx context.Context, in *struct {
	Org   string `path:"org"`
	Meter string `path:"meter"`
	Body  releaseSwitch
}) (*reply[org], error) {
	return s.orgReply(s.Engine.SwitchRelease(ctx, origin(ctx, in.Body.Reason), in.Org, in.Meter, in.Body.Enabled))
}
