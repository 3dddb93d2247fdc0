package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

// retireTimeout allows for reading every org's counters.
const retireTimeout = 10 * time.Minute

type nodeCommand struct {
	List   nodeListCommand   `cmd:"" help:"List the fleet's nodes, with their formats, catalogs and leases."`
	Retire nodeRetireCommand `cmd:"" help:"Give back the leases of nodes that are gone for good."`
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
	IDs    []string `arg:"" name:"id" help:"The nodes' ids, from tollgate node list."`
	Reason string   `help:"Why, for the log." env:"-"`
	remote
}

func (c *nodeRetireCommand) Help() string {
	return "What a node served and never shipped stays uncounted. If you still have its data directory, run tollgate journal ship on that instead."
}

func (c *nodeRetireCommand) Run(ctx context.Context, api *client.Client) error {
	ctx, cancel := context.WithTimeout(ctx, retireTimeout)
	defer cancel()
	retired, err := api.RetireNode(ctx, c.IDs[0], c.Reason, c.IDs[1:]...)
	if err != nil {
		return err
	}
	return show(c.output, retired, table{{fmt.Sprintf("Retired %s. Units given back: %d.", strings.Join(c.IDs, ", "), retired.Units)}})
}
