package main

import (
	"context"
	"errors"
	"net"
	"os"

	"github.com/tollgate-gw/tollgate/cmd/tollgate/internal/demo"
	"github.com/tollgate-gw/tollgate/gateway/node"
)

type demoCommand struct {
	Listen      string `help:"Where customer traffic arrives: 127.0.0.1:8080, or a free port if that is taken." placeholder:"ADDR"`
	AdminListen string `help:"Where the control API is served: 127.0.0.1:8081, or a free port." placeholder:"ADDR"`
}

func (c *demoCommand) Run(ctx context.Context) (err error) {
	d, err := demo.New(ctx)
	if err != nil {
		return err
	}
	defer d.Close()
	dir, err := os.MkdirTemp("", "tollgate-demo")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	log, flushLog := newLog("text", "warn")
	defer flushLog()
	cfg := d.Config()
	cfg.Listen, cfg.AdminListen, cfg.DataDir = demoAddr(c.Listen, "8080"), demoAddr(c.AdminListen, "8081"), node.DataDir(dir)
	cfg.Version, cfg.Log, cfg.Metrics = buildVersion(), log, processMetrics()
	n, err := node.Start(ctx, cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.Stop()) }()
	return d.Run(ctx, n, log)
}

func demoAddr(chosen, port string) string {
	if chosen != "" {
		return chosen
	}
	l, err := net.Listen("tcp", "127.0.0.1:"+port)
	if err != nil {
		return "127.0.0.1:0"
	}
	defer l.Close()
	return l.Addr().String()
}
