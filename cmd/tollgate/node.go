package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/finance"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/billing/reconcile"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/gateway"
	"github.com/tollgate-gw/tollgate/gateway/control"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// stepTimeout bounds each step of stopping that talks to a store.
const stepTimeout = 10 * time.Second

// A node is the parts of one gateway, wired together. Each start step says how
// it is undone, so stopping is starting in reverse, from however far it got.
type node struct {
	flags   *serveCommand
	secrets secrets
	catalog *catalog.Catalog // the one it starts with
	now     clock
	log     *slog.Logger
	metrics *prometheus.Registry
	reloads *prometheus.CounterVec

	certificate      certificate
	customers, admin net.Listener
	store            meter.Store
	ledger           rollup.Ledger
	journal          *rollup.Journal
	shipper          *rollup.Shipper
	traffic          *rollup.Traffic
	engine           *meter.Engine
	notifier         *notice.Notifier
	stripe           *billing.Stripe
	reporter         *billing.Reporter
	follower         *follow.Follower
	finance          *finance.Records
	reconciler       *reconcile.Reconciler
	shop             *shop.Shop
	proxy            *gateway.Proxy

	draining atomic.Bool
	failed   chan error // a listener has broken
	undo     []func() error
}

func startNode(ctx context.Context, flags *serveCommand, cat *catalog.Catalog, s secrets, now clock, log *slog.Logger) (*node, error) {
	n := &node{flags: flags, secrets: s, catalog: cat, now: now, log: log, metrics: prometheus.NewRegistry(), failed: make(chan error, 2)}
	n.metrics.MustRegister(buildInfo(), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	n.reloads = promauto.With(n.metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "tollgate_catalog_reloads_total", Help: "Reloads of the catalog, by outcome."}, []string{"outcome"})
	n.reloads.WithLabelValues("applied")
	n.reloads.WithLabelValues("refused")

	if err := n.start(ctx,
		n.readCertificate, n.checkNotices, n.claimDataDir, n.listen, n.openStores, n.startJournal, n.startMeter, n.startNotices, n.startBilling,
		n.startRetention, n.watchDrift, n.buildProxy, n.serveControl, n.serveCustomers,
	); err != nil {
		return nil, err
	}
	log.Info("serving", "listen", n.customers.Addr().String(), "admin_listen", n.admin.Addr().String(), "mode", n.flags.mode(), "version", buildVersion())
	return n, nil
}

func (n *node) start(ctx context.Context, steps ...func(context.Context) error) error {
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return errors.Join(err, n.unwind())
		}
	}
	return nil
}

func (n *node) stop() error {
	n.log.Info("draining")
	n.draining.Store(true)
	time.Sleep(n.flags.DrainDelay)
	defer n.log.Info("stopped")
	return n.unwind()
}

func (n *node) atStop(undo func() error) { n.undo = append(n.undo, undo) }

// attemptAtStop is for a step whose failure loses nothing, so it is no reason
// to end with an error.
func (n *node) attemptAtStop(patience time.Duration, otherwise string, undo func(context.Context) error) {
	n.atStop(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		if err := undo(ctx); err != nil {
			n.log.Warn(otherwise, "error", err)
		}
		return nil
	})
}

func (n *node) unwind() (err error) {
	for _, undo := range slices.Backward(n.undo) {
		err = errors.Join(err, undo())
	}
	return err
}

func (n *node) inBackground(run func(context.Context)) {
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

func (n *node) readCertificate(context.Context) error {
	n.certificate.certFile, n.certificate.keyFile = n.flags.TLSCert, n.flags.TLSKey
	pair, err := n.certificate.read()
	n.certificate.current.Store(pair)
	return err
}

func (n *node) claimDataDir(context.Context) error {
	lock, err := lockDataDir(n.flags.DataDir)
	if err == nil {
		n.atStop(lock.Close)
	}
	return err
}

// listen comes before the stores, so a taken port is found before anything is written.
func (n *node) listen(ctx context.Context) (err error) {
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
	if n.admin, err = open("--admin-listen", n.flags.AdminListen); err != nil {
		return err
	}
	n.customers, err = open("--listen", n.flags.Listen)
	return err
}

func (n *node) startJournal(context.Context) (err error) {
	if n.journal, err = rollup.OpenJournal(rollup.JournalConfig{
		Dir: filepath.Join(n.flags.DataDir, journalDir), SegmentSize: segmentSize, Limit: int64(n.flags.JournalLimit), Log: n.log, Metrics: n.metrics,
	}); err != nil {
		return err
	}
	n.shipper = rollup.NewShipper(rollup.ShipperConfig{Journal: n.journal, Ledger: n.ledger, Now: n.now, Log: n.log, Metrics: n.metrics})
	n.attemptAtStop(stepTimeout, "events remain in the journal; keep the data directory, and the next start ships them", n.shipper.Flush)
	n.atStop(n.journal.Close)
	n.inBackground(n.shipper.Run)
	n.traffic = rollup.NewTraffic(n.journal, n.now)
	n.inBackground(n.traffic.Run)
	return nil
}

func (n *node) startMeter(ctx context.Context) (err error) {
	repair, err := n.repairConfig()
	if err != nil {
		return err
	}
	n.engine, err = meter.Start(ctx, meter.Config{
		Repair:  repair,
		Catalog: n.catalog, Store: n.store, Journal: n.journal, Now: n.now, Log: n.log, Metrics: n.metrics,
	})
	if err == nil {
		n.attemptAtStop(stepTimeout, "leases remain open; keep the data directory, and the next start settles them", n.engine.Close)
	}
	return err
}

func (n *node) checkNotices(context.Context) error {
	return n.flags.noticeConfig(n.secrets).Check(n.catalog)
}

func (n *node) startNotices(context.Context) (err error) {
	cfg := n.flags.noticeConfig(n.secrets)
	cfg.Engine, cfg.Now, cfg.Log, cfg.Metrics = n.engine, n.now, n.log, n.metrics
	n.notifier, err = notice.New(cfg)
	if err == nil {
		n.inBackground(n.notifier.Run)
	}
	return err
}

func (n *node) startBilling(context.Context) error {
	if n.secrets.stripeKey == "" {
		n.log.Info("STRIPE_SECRET_KEY is not set, so overage is recorded and not reported")
		return nil
	}
	n.stripe = billing.OpenStripe(n.secrets.stripeKey, n.flags.StripeURL)
	n.reporter = billing.NewReporter(billing.Config{
		Engine: n.engine, Ledger: n.ledger, Shipper: n.shipper, Stripe: n.stripe,
		Now: n.now, Log: n.log, Metrics: n.metrics,
	})
	if len(n.secrets.stripeSecrets) == 0 {
		n.log.Warn(noWebhookSecretWarning)
	}
	n.follower = follow.New(follow.Config{
		Engine: n.engine, Stripe: n.stripe, Secrets: n.secrets.stripeSecrets, Now: n.now, Log: n.log, Metrics: n.metrics,
	})
	n.finance = finance.New(finance.Config{
		Engine: n.engine, Ledger: n.ledger, Stripe: n.stripe, Follower: n.follower, Now: n.now, Log: n.log, Metrics: n.metrics,
	})
	n.inBackground(n.finance.Run)
	n.reconciler = reconcile.New(reconcile.Config{
		Engine: n.engine, Ledger: n.ledger, Reporter: n.reporter, Stripe: n.stripe, Follower: n.follower, Now: n.now, Log: n.log,
	})
	n.inBackground(n.reconciler.Run)
	n.shop = shop.New(shop.Config{Engine: n.engine, Stripe: n.stripe, Follower: n.follower, Reporter: n.reporter, Now: n.now, Log: n.log})
	n.inBackground(n.shop.Run)
	n.inBackground(n.follower.Run) // after every observer has been added
	n.inBackground(func(ctx context.Context) { n.reporter.Run(ctx, n.flags.ReportEvery) })
	n.inBackground(n.checkMeters)
	return nil
}

func (n *node) serveControl(context.Context) (err error) {
	token := n.secrets.adminToken
	if token == "" {
		path := filepath.Join(n.flags.DataDir, tokenFile)
		if token, err = keptToken(path); err != nil {
			return fmt.Errorf("the admin token: %w", err)
		}
		n.log.Info("TOLLGATE_ADMIN_TOKEN is not set, so the control API takes the token in a file", "file", path)
		if n.flags.mode() == fleet {
			n.log.Warn(ownTokenWarning)
		}
	}
	handler, err := control.NewHandler(control.Config{
		Token: token, Engine: n.engine, Traffic: n.traffic, Ledger: n.ledger, Journal: n.journal, Shipper: n.shipper, Reporter: n.reporter,
		Stripe: n.stripe, Follower: n.follower, Notifier: n.notifier,
		Finance: n.finance, Reconciler: n.reconciler,
		Shop:          n.shop,
		Explain:       n.proxy.Explain,
		PassUncounted: n.flags.passUncounted(),
		Draining:      n.draining.Load, FlushShadow: n.proxy.FlushShadow, Metrics: n.metrics, Version: buildVersion(), Now: n.now, Log: n.log,
	})
	if err != nil {
		return err
	}
	n.proxy.SetPages(handler.Pages)
	server := control.NewServer(handler, n.log)
	go n.watch("--admin-listen", func() error { return server.Serve(n.admin) })
	n.attemptAtStop(stepTimeout, "control calls were cut off", server.Shutdown)
	return nil
}

func (n *node) buildProxy(context.Context) error {
	n.proxy = gateway.NewProxy(gateway.Config{
		Engine: n.engine, Follower: n.follower, Traffic: n.traffic, TLS: n.certificate.config(), Now: n.now, Log: n.log, Metrics: n.metrics,
		PassUncounted: n.flags.passUncounted(), MaxConnections: n.maxConnections(),
	})
	return nil
}

func (n *node) serveCustomers(context.Context) error {
	go n.watch("--listen", func() error { return n.proxy.Serve(n.customers) })
	n.attemptAtStop(n.flags.DrainTimeout, "requests or streams were cut off at --drain-timeout", n.proxy.Shutdown)
	return nil
}

func (n *node) watch(flag string, serve func() error) {
	if err := serve(); err != nil && !n.draining.Load() {
		n.failed <- fmt.Errorf("%s: %w", flag, err)
	}
}

// reload applies the catalog and the certificate together, or neither.
func (n *node) reload(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	pair, certErr := n.certificate.read()
	cat, err := catalog.Load(n.flags.Config)
	if err == nil {
		err = n.notifier.CheckCatalog(cat)
	}
	if err = errors.Join(err, certErr); err == nil {
		err = n.proxy.Reload(ctx, cat)
	}
	if err != nil {
		n.reloads.WithLabelValues("refused").Inc()
		for _, mistake := range errorLines(err) {
			n.log.Error("reload refused; the old catalog stays in force", "error", mistake)
		}
		return
	}
	n.certificate.current.Store(pair)
	n.reloads.WithLabelValues("applied").Inc()
	n.log.Info("catalog reloaded", "file", n.flags.Config)
}
