package control

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
)

// retireTimeout allows for reading every org's counters.
const retireTimeout = 10 * time.Minute

type retirement struct {
	With   []string `json:"with,omitempty" maxItems:"1000" doc:"Other nodes to retire together with this one."`
	Reason string   `json:"reason,omitempty" maxLength:"500" doc:"For the log."`
}

type retired struct {
	ID    string   `json:"id"`
	With  []string `json:"with,omitempty"`
	Units int64    `json:"units" doc:"How many came back, over all counters."`
}

func (s *server) addNodeRoutes() {
	register(s, operation{id: "list-nodes", pattern: "GET /v1/nodes", needs: operate, summary: "List the fleet's nodes, this one first"}, s.listNodes)
	register(s, operation{
		id: "retire-node", pattern: "POST /v1/nodes/{id}/retire", needs: operate, timeout: retireTimeout,
		summary: "Give back the leases of nodes that are gone for good",
	}, s.retireNodes)
}

func (s *server) listNodes(ctx context.Context, _ *struct{}) (*reply[page[meter.Node]], error) {
	nodes, err := s.Engine.Nodes(ctx)
	return pageOf(nodes, "", err)
}

func (s *server) retireNodes(ctx context.Context, in *struct {
	ID   string `path:"id"`
	Body *retirement
}) (*reply[retired], error) {
	body := orEmpty(in.Body)
	units, err := s.Engine.RetireNodes(ctx, origin(ctx, body.Reason), append([]string{in.ID}, body.With...))
	switch { // each of these names the node that it is about
	case errors.Is(err, meter.ErrUnknownNode):
		err = problem.New(http.StatusNotFound, "unknown_node", err.Error()+"; GET /v1/nodes lists them")
	case errors.Is(err, meter.ErrNodeLive):
		err = problem.New(http.StatusConflict, "node_live", err.Error()+"; stop it, which gives its leases back")
	case errors.Is(err, meter.ErrUsageAmbiguous):
		err = problem.New(http.StatusConflict, "usage_ambiguous", err.Error())
	}
	return &reply[retired]{retired{in.ID, body.With, units}}, err
}
