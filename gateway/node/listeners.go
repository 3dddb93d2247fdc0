package node

import (
	"context"
	"fmt"
	"net"
	"net/http"

	"github.com/tollgate-gw/tollgate/gateway"
	"github.com/tollgate-gw/tollgate/gateway/control"
)

// listen comes before the stores, so a taken port is found before anything is written.
func (n *Node) listen(ctx context.Context) (err error) {
	open := func(flag, addr string) (net.Listener, error) {
		l, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
		if err != nil {
			return nil, fmt.Errorf("%s: %w; choose another address, or free this one", flag, err)
		}
		n.atStop(func() error {
			_ = l.Close() // its server has closed it, if start-up got that far
			return nil
		})
		return l, nil
	}
	if n.admin, err = open("--admin-listen", n.cfg.AdminListen); err != nil {
		return err
	}
	n.customers, err = open("--listen", n.cfg.Listen)
	return err
}

func (n *Node) serveControl(context.Context) (err error) {
	token := n.cfg.AdminToken
	if token == "" {
		path := n.cfg.DataDir.Token()
		if token, err = keptToken(path); err != nil {
			return fmt.Errorf("the admin token: %w", err)
		}
		n.log.Info("TOLLGATE_ADMIN_TOKEN is not set, so the control API takes the token in a file", "file", path)
		if n.cfg.mode() == fleet {
			n.log.Warn("an admin token in a data directory opens that node alone; set the same TOLLGATE_ADMIN_TOKEN on every node of a fleet")
		}
	}
	handler, err := control.NewHandler(control.Config{
		Token: token, Engine: n.Engine, Store: n.Store, Traffic: n.Traffic, Ledger: n.Ledger, Journal: n.Journal, Shipper: n.Shipper, Reporter: n.Reporter,
		Stripe: n.Stripe, Follower: n.Follower, Notifier: n.Notifier,
		Finance: n.Finance, Reconciler: n.Reconciler,
		Shop:          n.Shop,
		Explain:       n.Proxy.Explain,
		PassUncounted: n.cfg.PassUncounted,
		Draining:      n.draining.Load, FlushShadow: n.Proxy.FlushShadow, Metrics: n.metrics, Version: n.cfg.Version, Now: n.cfg.Now, Log: n.log,
	})
	if err != nil {
		return err
	}
	n.Proxy.SetPages(handler.Pages)
	var served http.Handler = handler
	if n.cfg.Hooks.Control != nil {
		served = n.cfg.Hooks.Control(served)
	}
	server := control.NewServer(served, n.log)
	go n.watch("--admin-listen", func() error { return server.Serve(n.admin) })
	n.attemptAtStop(stepTimeout, "control calls were cut off", server.Shutdown)
	return nil
}

func (n *Node) buildProxy(context.Context) error {
	n.Proxy = gateway.NewProxy(gateway.Config{
		Engine: n.Engine, Follower: n.Follower, Traffic: n.Traffic, TLS: n.cfg.TLS, Now: n.cfg.Now, Log: n.log, Metrics: n.metrics,
		PassUncounted: n.cfg.PassUncounted, MaxConnections: n.maxConnections(),
	})
	return nil
}

func (n *Node) serveCustomers(context.Context) error {
	go n.watch("--listen", func() error { return n.Proxy.Serve(n.customers) })
	n.attemptAtStop(n.cfg.DrainTimeout, "requests or streams were cut off at --drain-timeout", n.Proxy.Shutdown)
	return nil
}

func (n *Node) watch(flag string, serve func() error) {
	if err := serve(); err != nil && !n.draining.Load() {
		n.failed <- fmt.Errorf("%s: %w", flag, err)
	}
}
