package control

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
)

// retireTimeout allows for reading every org's counters.
const retireTimeout = 10 * time.Minute

type retirement struct {
	Reason string `json:"reason,omitempty" maxLength:"500" doc:"For the log."`
}

type retired struct {
	ID    string `json:"id"`
	Units int64  `json:"units" doc:"How many came back, over all counters."`
}

func (s *server) addNodeRoutes() {
	register(s, operation{id: "list-nodes", pattern: "GET /v1/nodes", needs: operate, summary: "List the fleet's nodes, this one first"}, s.listNodes)
	register(s, operation{
		id: "retire-node", pattern: "POST /v1/nodes/{id}/retire", needs: operate, timeout: retireTimeout,
		summary: "Give back the leases of a node that is gone for good",
	}, s.retireNode)
}

func (s *server) listNodes(ctx context.Context, _ *struct{}) (*reply[page[meter.Node]], error) {
	nodes, err := s.Engine.Nodes(ctx)
	return pageOf(nodes, "", err)
}

func (s *server) retireNode(ctx context.Context, in *struct {
	ID   string `path:"id"`
	Body *retirement
}) (*reply[retired], error) {
	units, err := s.Engine.RetireNode(ctx, origin(ctx, orEmpty(in.Body).Reason), in.ID)
	return &reply[retired]{retired{in.ID, units}}, err
}
