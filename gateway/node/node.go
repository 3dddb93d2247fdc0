// Package node wires the parts into one running gateway. The binary, its demo
// and the tests of the whole product all start this.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/finance"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/billing/reconcile"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/gateway"
	"github.com/tollgate-gw/tollgate/gateway/internal/installation"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// stepTimeout bounds each step of stopping that talks to a store.
const stepTimeout = 10 * time.Second

// A Node is the parts of one gateway, wired together. Each start step says how
// it is undone, so stopping is starting in reverse, from however far it got.
type Node struct {
	Store    meter.Store
	Ledger   rollup.Ledger
	Journal  *rollup.Journal
	Shipper  *rollup.Shipper
	Traffic  *rollup.Traffic
	Engine   *meter.Engine
	Notifier *notice.Notifier
	Proxy    *gateway.Proxy

	// These are nil without a Stripe key.
	Stripe     *billing.Stripe
	Reporter   *billing.Reporter
	Follower   *follow.Follower
	Finance    *finance.Records
	Reconciler *reconcile.Reconciler
	Shop       *shop.Shop

	cfg              Config
	member           *meter.Member
	installation     *installation.Member // nil in embedded mode
	log              *slog.Logger
	metrics          *prometheus.Registry
	reloads          *prometheus.CounterVec
	customers, admin net.Listener

	draining   atomic.Bool
	failed     chan error
	undo       []func() error
	unfinished error
}

func newNode(cfg Config) *Node {
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	return &Node{cfg: cfg, log: cmp.Or(cfg.Log, slog.Default()), metrics: cmp.Or(cfg.Metrics, prometheus.NewRegistry()), failed: make(chan error, 3)}
}

// Start returns once the node serves on both listeners. The context bounds only the start.
func Start(ctx context.Context, cfg Config) (*Node, error) {
	n := newNode(cfg)
	n.reloads = promauto.With(n.metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "tollgate_catalog_reloads_total", Help: "Reloads of the catalog, by outcome."}, []string{"outcome"})
	n.reloads.WithLabelValues("applied")
	n.reloads.WithLabelValues("refused")

	if err := n.start(ctx,
		n.checkNotices, n.claimDataDir, n.listen, n.openStores, n.joinFleet, n.startJournal, n.startMeter, n.startNotices, n.startBilling,
		n.startRetention, n.watchDrift, n.buildProxy, n.serveControl, n.serveCustomers,
	); err != nil {
		return nil, err
	}
	n.log.Info("serving", "node", n.member.ID(), "listen", n.Addr(), "admin_listen", n.AdminAddr(), "mode", cfg.mode(), "version", cfg.Version)
	return n, nil
}

// Addr is where customer traffic arrives.
func (n *Node) Addr() string { return n.customers.Addr().String() }

// AdminAddr is where the control API is served.
func (n *Node) AdminAddr() string { return n.admin.Addr().String() }

// Failed tells of a listener that has broken, or a copy of the data directory that has taken this node's place.
// The node must then be stopped.
func (n *Node) Failed() <-chan error { return n.failed }

// Reload puts the catalog that load returns in force. After an error, load's own too, the old one stays.
func (n *Node) Reload(ctx context.Context, load func() (*catalog.Catalog, error)) error {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	cat, err := load()
	if cat != nil {
		err = errors.Join(n.Notifier.CheckCatalog(cat), err)
	}
	if err == nil {
		err = n.Proxy.Reload(ctx, cat)
	}
	outcome := "applied"
	if err != nil {
		outcome = "refused"
	}
	n.reloads.WithLabelValues(outcome).Inc()
	return err
}

// Stop drains the node and closes its parts. Call it once.
func (n *Node) Stop() error {
	n.log.Info("draining")
	n.draining.Store(true)
	time.Sleep(n.cfg.DrainDelay)
	defer n.log.Info("stopped")
	return n.unwind()
}

// Unfinished is what Stop gave up on, and logged: requests that it cut off, or
// work that it left for the next start.
func (n *Node) Unfinished() error { return n.unfinished }

func (n *Node) start(ctx context.Context, steps ...func(context.Context) error) error {
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return errors.Join(err, n.unwind())
		}
	}
	return nil
}

func (n *Node) atStop(undo func() error) { n.undo = append(n.undo, undo) }

// attemptAtStop is for a step whose failure loses nothing, so it is no reason
// to end with an error.
func (n *Node) attemptAtStop(patience time.Duration, otherwise string, undo func(context.Context) error) {
	n.atStop(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		if err := undo(ctx); err != nil {
			n.log.Warn(otherwise, "error", err)
			n.unfinished = errors.Join(n.unfinished, fmt.Errorf("%s: %w", otherwise, err))
		}
		return nil
	})
}

func (n *Node) unwind() (err error) {
	for _, undo := range slices.Backward(n.undo) {
		err = errors.Join(err, undo())
	}
	return err
}

func (n *Node) inBackground(run func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		meter.KeepRunning(ctx, n.log, run)
	}()
	n.atStop(func() error {
		cancel()
		<-done
		return nil
	})
}
