package main

import (
	"context"
	"fmt"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

type keyCommand struct {
	List   keyListCommand   `cmd:"" help:"List an org's keys, without their secrets."`
	Create keyCreateCommand `cmd:"" help:"Make a key, and show it once."`
	Revoke keyRevokeCommand `cmd:"" help:"Revoke a key for good."`
}

type keyListCommand struct {
	orgArgument
	remote
}

func (c *keyListCommand) Run(ctx context.Context, api *client.Client) error {
	keys, err := api.Keys(ctx, c.Org)
	if err != nil {
		return err
	}
	t := table{{"ID", "NAME", "LAST 4", "CREATED", "EXPIRES", "REVOKED"}}
	for _, k := range keys {
		t = append(t, []string{k.ID, k.Name, k.Last4, timeCell(&k.CreatedAt), timeCell(&k.ExpiresAt), timeCell(&k.RevokedAt)})
	}
	return show(c.output, keys, t)
}

type keyCreateCommand struct {
	orgArgument
	Name  string `help:"What the key is for." env:"-"`
	Quiet bool   `help:"Print the key alone, for KEY=$(...)." env:"-"`
	expiry
	audited
	remote
}

func (c *keyCreateCommand) Run(ctx context.Context, api *client.Client, now clock) error {
	expires, err := c.end(now())
	if err != nil {
		return err
	}
	key, err := api.CreateKey(ctx, c.Org, client.NewKey{Name: c.Name, ExpiresAt: expires, Reason: c.Reason})
	if err != nil {
		return err
	}
	if c.Quiet {
		_, err = fmt.Println(key.Key)
		return err
	}
	return show(c.output, key,
		table{{"ID", key.ID}, {"Name", key.Name}, {"Expires", timeCell(&key.ExpiresAt)}, {"Key", key.Key}},
		table{{"Keep the key now: it cannot be shown again."}})
}

type keyRevokeCommand struct {
	orgArgument
	ID string `arg:"" help:"The key's id, which starts with key_."`
	audited
	remote
}

func (c *keyRevokeCommand) Run(ctx context.Context, api *client.Client) error {
	if err := api.RevokeKey(ctx, c.Org, c.ID, c.Reason); err != nil {
		return err
	}
	return showEnded(c.output, "Revoked", c.Org, c.ID)
}
