// Package billing turns usage into money. Its [Reporter] works out overage
// from the ledger, writes it to an outbox, and sends it to Stripe as Billing
// Meter events, each unit once.
package billing

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	reportWorkers = 8
	// A round tries every org once before it tries any again, so one
	// customer's failure holds up no other.
	passesPerRound = 6
	firstBackoff   = 50 * time.Millisecond
	// lookBack outlasts the 35 days in which a report can be sent, so that one
	// that never was is seen and marked unbilled.
	lookBack       = 40 * 24 * time.Hour
	ledgerTimeout  = 2 * time.Minute
	overageTimeout = 2 * time.Minute
	maxSetbacks    = 100
)

// Config configures [NewReporter].
type Config struct {
	Engine  *meter.Engine
	Ledger  rollup.Ledger
	Shipper *rollup.Shipper
	Stripe  *Stripe
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer // optional
}

// A Reporter sends overage to Stripe. Every node of a fleet can run one.
type Reporter struct {
	cfg       Config
	documents meter.Documents
	stripe    *stripeAPI
	metrics   metrics
}

// A Round is the outcome of one round of reporting.
type Round struct {
	ReportsSent  int64     `json:"reports_sent"`
	UnitsSent    int64     `json:"units_sent"`
	UnitsPending int64     `json:"units_pending" doc:"Overage that a later round will try again."`
	Setbacks     []Setback `json:"setbacks" doc:"The first 100."`
}

// A Setback is overage that did not reach Stripe in a round.
type Setback struct {
	Org      string `json:"org"`
	Meter    string `json:"meter"`
	Quantity int64  `json:"quantity"`
	Status   Status `json:"status" enum:"pending,unbilled,unclear,rejected"`
	Detail   string `json:"detail"`
}

// NewReporter returns a reporter that does nothing until Run or Report.
func NewReporter(cfg Config) *Reporter {
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	return &Reporter{
		cfg: cfg, documents: cfg.Engine.Documents(),
		stripe: newStripeAPI(cfg.Stripe), metrics: newMetrics(cfg.Metrics),
	}
}

// Run reports at an interval until ctx ends. It lets a turn pass when another
// node has just taken one.
func (r *Reporter) Run(ctx context.Context, every time.Duration) {
	for meter.Pause(ctx, every) == nil {
		if _, err := r.reportUnlessDone(ctx, every/2); err != nil && ctx.Err() == nil {
			r.cfg.Log.Warn("cannot report overage; it waits for the next round", "error", err)
		}
	}
}

// Report runs a round now. It covers all that this node has served, and what
// other nodes have shipped. Trouble with Stripe is in the Round; an error means
// that a store could not be read.
func (r *Reporter) Report(ctx context.Context) (Round, error) { return r.reportUnlessDone(ctx, 0) }

func (r *Reporter) reportUnlessDone(ctx context.Context, within time.Duration) (round Round, err error) {
	err = r.withLock(ctx, func(lock *lockState) error {
		began := r.cfg.Now()
		if began.Sub(lock.LastRound).Abs() < within {
			r.metrics.unitsPending.Set(0) // the node that ran the round has the figure
			return nil
		}
		orgs, err := r.readOverage(ctx, began)
		if err != nil {
			return err
		}
		done, err := r.reportAll(ctx, orgs)
		if round = done.Round; err != nil {
			return err
		}
		lock.LastRound = began
		r.metrics.unitsPending.Set(float64(round.UnitsPending))
		r.metrics.lastRound.Set(float64(began.Unix()))
		if len(round.Setbacks) > 0 {
			first := round.Setbacks[0]
			r.cfg.Log.Warn("some overage did not reach Stripe", "org", first.Org, "meter", first.Meter, "status", first.Status, "problem", first.Detail)
		}
		return nil
	})
	return round, err
}

func (r *Reporter) readOverage(ctx context.Context, now time.Time) ([][]overage, error) {
	ctx, cancel := context.WithTimeout(ctx, ledgerTimeout)
	defer cancel()
	if err := r.cfg.Shipper.Flush(ctx); err != nil {
		return nil, err
	}
	return readOverage(ctx, r.cfg.Ledger, now.Add(-lookBack))
}

// An outcome gathers a round's results from its workers.
type outcome struct {
	mu sync.Mutex
	Round
	cause error // of the first setback, if that is pending
}

// reportAll takes each org's overages in turn, because Stripe allows one call at
// a time for a customer's meter.
func (r *Reporter) reportAll(ctx context.Context, orgs [][]overage) (*outcome, error) {
	out := &outcome{Round: Round{Setbacks: []Setback{}}}
	shipped, err := r.writeAhead(ctx, orgs)
	if err != nil {
		return out, err
	}
	for pass := 1; ; pass++ {
		r.stripe.forgetMeters()
		var workers errgroup.Group
		workers.SetLimit(reportWorkers)
		for i := range orgs {
			workers.Go(func() error {
				orgs[i] = slices.DeleteFunc(orgs[i], func(o overage) bool { return r.tryOverage(ctx, out, o, shipped, pass == passesPerRound) })
				return ctx.Err()
			})
		}
		if err := workers.Wait(); err != nil {
			return out, err
		}
		if orgs = slices.DeleteFunc(orgs, func(overages []overage) bool { return len(overages) == 0 }); len(orgs) == 0 {
			return out, nil
		}
		if err := meter.Pause(ctx, firstBackoff<<(pass-1)); err != nil {
			return out, err
		}
	}
}

// tryOverage reports whether the round is done with an overage.
func (r *Reporter) tryOverage(ctx context.Context, out *outcome, o overage, shipped inLedger, lastPass bool) (done bool) {
	var (
		closed  []Report
		pending int64
	)
	err := meter.Guard(r.cfg.Log, func() (err error) {
		closed, pending, err = r.sendOverage(ctx, o, shipped)
		return err
	})
	for _, report := range closed {
		r.observe(report)
		out.addClosed(report)
	}
	if err != nil && !isBlocked(err) && !lastPass {
		return false
	}
	if err != nil {
		out.addSetback(Setback{o.org, o.meter, pending, Pending, err.Error()}, err)
	}
	return true
}

// sendOverage goes on until the overage is all reported or an attempt fails. It
// returns the reports that it closed, and with an error the units left over.
func (r *Reporter) sendOverage(ctx context.Context, o overage, shipped inLedger) (closed []Report, pending int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, overageTimeout)
	defer cancel()
	for {
		e, err := openEntry(ctx, r.documents, o)
		if e == nil && err == nil {
			return closed, 0, nil
		}
		if e != nil {
			pending = e.report.Value.Quantity + max(0, e.unreported)
		}
		if err == nil && shipped.lacks(e) {
			err = r.shipReports(ctx, e)
		}
		if err == nil {
			err = r.deliver(ctx, e)
		}
		if err != nil {
			r.metrics.failures.Inc()
			return closed, pending, err
		}
		closed, pending = append(closed, e.report.Value), 0
	}
}

// observe counts a report that has its final status, and logs one that is not sent.
func (r *Reporter) observe(report Report) {
	r.metrics.units.WithLabelValues(string(report.Status)).Add(float64(report.Quantity))
	if report.Status != Sent {
		r.cfg.Log.Error("overage will not be sent to Stripe", "status", report.Status,
			"org", report.Org, "meter", report.Meter, "quantity", report.Quantity, "problem", report.Problem)
	}
}

func (o *outcome) addClosed(report Report) {
	if report.Status != Sent {
		o.addSetback(Setback{report.Org, report.Meter, report.Quantity, report.Status, report.Problem}, nil)
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.ReportsSent++
	o.UnitsSent += report.Quantity
}

func (o *outcome) addSetback(s Setback, cause error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if s.Status == Pending {
		o.UnitsPending += s.Quantity
	}
	if len(o.Setbacks) == 0 {
		o.cause = cause
	}
	if len(o.Setbacks) < maxSetbacks {
		o.Setbacks = append(o.Setbacks, s)
	}
}
