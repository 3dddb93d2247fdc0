package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/tollgate-gw/tollgate/gateway/node"
)

type adoptCommand struct {
	stores
}

func (c *adoptCommand) Help() string {
	return "A node refuses stores that belong to different installations. Run this only when you mean to bring them together, " +
		"with every node stopped, and once for each data directory that is to be kept."
}

func (c *adoptCommand) Run(ctx context.Context, now clock) error {
	if !c.fleet() {
		return errors.New("give the --redis and --clickhouse that belong together from now on")
	}
	if err := node.Adopt(ctx, node.Config{Stores: c.where(), Now: now}); err != nil {
		return err
	}
	fmt.Println("This Redis and this ClickHouse database are one installation.")
	if exists(c.DataDir) {
		fmt.Printf("The data directory %s belongs to it.\n", c.DataDir)
	}
	return nil
}
