package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

type grantCommand struct {
	List   grantListCommand   `cmd:"" help:"List an org's grants, and what is left of each."`
	Add    grantAddCommand    `cmd:"" help:"Give an org credits or modules."`
	Revoke grantRevokeCommand `cmd:"" help:"End a grant now."`
}

type grantListCommand struct {
	orgArgument
	remote
}

func (c *grantListCommand) Run(ctx context.Context, api *client.Client) error {
	grants, err := api.Grants(ctx, c.Org)
	if err != nil {
		return err
	}
	return show(c.output, grants, grantTable(grants...))
}

type grantAddCommand struct {
	orgArgument
	Name           string           `arg:"" optional:"" help:"One of the catalog's grants."`
	Quantity       int64            `help:"How many of the named grant." placeholder:"N" env:"-"`
	Credits        map[string]int64 `help:"Credits, in place of a name." placeholder:"METER=N" env:"-"`
	Module         []string         `help:"A module, in place of a name." env:"-"`
	IdempotencyKey string           `help:"Makes it safe to run again." placeholder:"KEY" env:"-"`
	audited
	expiry
	remote
}

func (c *grantAddCommand) Run(ctx context.Context, api *client.Client, now clock) error {
	expires, err := c.end(now())
	if err != nil {
		return err
	}
	added, err := api.AddGrant(ctx, c.Org, client.NewGrant{
		Name: c.Name, Quantity: c.Quantity, Credits: c.Credits, Modules: c.Module, ExpiresAt: expires, IdempotencyKey: c.IdempotencyKey, Reason: c.Reason,
	})
	if err != nil {
		return err
	}
	return show(c.output, added, grantTable(added))
}

type grantRevokeCommand struct {
	orgArgument
	ID string `arg:"" help:"The grant's id."`
	audited
	remote
}

func (c *grantRevokeCommand) Run(ctx context.Context, api *client.Client) error {
	if err := api.RevokeGrant(ctx, c.Org, c.ID, c.Reason); err != nil {
		return err
	}
	return showEnded(c.output, "Revoked", c.Org, c.ID)
}

func grantTable(grants ...client.Grant) table {
	t := table{{"ID", "NAME", "STATE", "LEFT", "MODULES", "EXPIRES", "REASON"}}
	for _, g := range grants {
		var left []string
		for _, meter := range slices.Sorted(maps.Keys(g.Credits)) {
			left = append(left, fmt.Sprintf("%d of %d %s", g.Remaining[meter], g.Credits[meter], meter))
		}
		t = append(t, []string{g.ID, g.Name, g.State, strings.Join(left, ", "), strings.Join(g.Modules, ", "), timeCell(&g.ExpiresAt), g.Reason})
	}
	return t
}
