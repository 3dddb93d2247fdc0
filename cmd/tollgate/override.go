package main

import (
	"context"
	"errors"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

type overrideCommand struct {
	List   overrideListCommand   `cmd:"" help:"List an org's overrides that are in force."`
	Add    overrideAddCommand    `cmd:"" help:"Give an org another limit, or a module, for a time or for good."`
	Remove overrideRemoveCommand `cmd:"" help:"End an override now."`
}

type overrideListCommand struct {
	orgArgument
	remote
}

func (c *overrideListCommand) Run(ctx context.Context, api *client.Client) error {
	overrides, err := api.Overrides(ctx, c.Org)
	if err != nil {
		return err
	}
	return show(c.output, overrides, overrideTable(overrides...))
}

type overrideAddCommand struct {
	orgArgument
	Meter     string `help:"The meter whose limit changes." env:"-"`
	Per       string `help:"Which of the meter's quotas, such as month." placeholder:"WINDOW" env:"-"`
	Limit     *int64 `help:"The limit, in place of the plan's." placeholder:"N" xor:"grant" env:"-"`
	Unlimited bool   `help:"No limit." xor:"grant" env:"-"`
	Module    string `help:"A module that the plan lacks." xor:"grant" env:"-"`
	Reason    string `help:"Why the org gets it." required:"" env:"-"`
	expiry
	remote
}

// Validate is called by the flag parser.
func (c *overrideAddCommand) Validate() error {
	if limits := c.Limit != nil || c.Unlimited; limits != (c.Meter != "") || (!limits && c.Module == "") {
		return errors.New("give --meter with --limit or --unlimited, or else --module")
	}
	return nil
}

func (c *overrideAddCommand) Run(ctx context.Context, api *client.Client, now clock) error {
	expires, err := c.end(now())
	if err != nil {
		return err
	}
	added, err := api.AddOverride(ctx, c.Org, client.NewOverride{
		Meter: c.Meter, Per: c.Per, Limit: c.Limit, Unlimited: c.Unlimited, Module: c.Module, ExpiresAt: expires, Reason: c.Reason,
	})
	if err != nil {
		return err
	}
	return show(c.output, added, overrideTable(added))
}

type overrideRemoveCommand struct {
	orgArgument
	ID string `arg:"" help:"The override's id."`
	audited
	remote
}

func (c *overrideRemoveCommand) Run(ctx context.Context, api *client.Client) error {
	if err := api.RemoveOverride(ctx, c.Org, c.ID, c.Reason); err != nil {
		return err
	}
	return showEnded(c.output, "Removed", c.Org, c.ID)
}

func overrideTable(overrides ...client.Override) table {
	t := table{{"ID", "METER", "PER", "LIMIT", "MODULE", "EXPIRES", "REASON"}}
	for _, o := range overrides {
		limit := ""
		if o.Meter != "" {
			limit = limitCell(o.Limit)
		}
		t = append(t, []string{o.ID, o.Meter, o.Per, limit, o.Module, timeCell(&o.ExpiresAt), o.Reason})
	}
	return t
}
