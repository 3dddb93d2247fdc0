package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

// retireTimeout allows for reading every org's counters.
const retireTimeout = 10 * time.Minute

type nodeCommand struct {
	List   nodeListCommand   `cmd:"" help:"List the fleet's nodes, with their formats, catalogs and leases."`
	Retire nodeRetireCommand `cmd:"" help:"Give back the leases of a node that is gone for good."`
}

type nodeListCommand struct{ remote }

func (c *nodeListCommand) Run(ctx context.Context, api *client.Client) error {
	nodes, err := api.Nodes(ctx)
	if err != nil {
		return err
	}
	t := table{{"ID", "STATE", "HOST", "ADDRESS", "FORMAT", "CATALOG", "LEASES", "HEARD"}}
	for _, n := range nodes {
		state, format := "live", ""
		if n.Silent {
			state = "silent"
		}
		if n.Format > 0 {
			format = strconv.Itoa(n.Format)
		}
		t = append(t, []string{n.ID, state, n.Host, n.Address, format, n.Catalog, strconv.Itoa(n.Leases), timeCell(&n.HeardAt)})
	}
	return show(c.output, nodes, t)
}

type nodeRetireCommand struct {
	ID     string `arg:"" help:"The node's id, from tollgate node list."`
	Reason string `help:"Why, for the log." env:"-"`
	remote
}

func (c *nodeRetireCommand) Help() string {
	return "What the node served and never shipped stays uncounted. If you still have its data directory, run tollgate journal ship on that instead."
}

func (c *nodeRetireCommand) Run(ctx context.Context, api *client.Client) error {
	ctx, cancel := context.WithTimeout(ctx, retireTimeout)
	defer cancel()
	retired, err := api.RetireNode(ctx, c.ID, c.Reason)
	if err != nil {
		return err
	}
	return show(c.output, retired, table{{fmt.Sprintf("Retired %s. Units given back: %d.", retired.ID, retired.Units)}})
}
