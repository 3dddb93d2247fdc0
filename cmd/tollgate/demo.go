package main

import (
	"context"
	"errors"
	"net"
	"os"
	"time"

	"github.com/tollgate-gw/tollgate/cmd/tollgate/internal/demo"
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
	n, err := startNode(ctx, &serveCommand{
		Listen: demoAddr(c.Listen, "8080"), AdminListen: demoAddr(c.AdminListen, "8081"), stores: stores{DataDir: dir},
		stripeAddress: stripeAddress{d.StripeURL}, ReportEvery: 10 * time.Second, DrainTimeout: time.Second,
	}, d.Catalog, secrets{
		adminToken: d.Token, stripeKey: demo.StripeKey, stripeSecrets: []string{demo.StripeSecret}, webhookSecret: d.WebhookSecret,
	}, d.Now, log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.stop()) }()
	return d.Run(ctx, demo.Node{
		Gateway: "http://" + n.customers.Addr().String(), Control: "http://" + n.admin.Addr().String(),
		Engine: n.engine, Traffic: n.traffic, Reporter: n.reporter, Follower: n.follower, Finance: n.finance, Shop: n.shop, Log: log,
	})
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
