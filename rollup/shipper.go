package rollup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tollgate-gw/tollgate/rollup/internal/segment"
	"github.com/tollgate-gw/tollgate/rollup/internal/yield"
)

const (
	shipEvery = time.Second
	// maxBatchEvents bounds the shipper's memory. ClickHouse makes a part for
	// each insert, so much smaller batches would cost it merges.
	maxBatchEvents = yield.ManyRows
	// maxBatchSeries does so where few events share one, for each makes a row of every grain.
	maxBatchSeries = maxBatchEvents / 2
	// backlogBytes is about what a full batch takes up in the journal.
	backlogBytes = 160 * maxBatchEvents
	writeTimeout = 30 * time.Second
	// shipGap is the least time between two rounds that readers ask for, so that
	// a busy dashboard cannot flood ClickHouse with small inserts.
	shipGap = 100 * time.Millisecond
)

// ShipperConfig configures [NewShipper].
type ShipperConfig struct {
	Journal *Journal
	Ledger  Ledger
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer // optional
}

// A Shipper copies a journal into a ledger, and removes a segment once the
// ledger has all of it.
type Shipper struct {
	cfg ShipperConfig

	turn     chan struct{} // held by whoever is shipping; guards the next four
	reading  *reading
	opening  *totals               // for the segment that is read next
	finished map[segment.Name]bool // shipped, but kept for their notes
	batch    Batch

	asks     chan chan struct{} // to Run, from CatchUp
	appended atomic.Int64       // what the journal had counted when the last good round began
	caughtUp atomic.Pointer[time.Time]
	shipped  prometheus.Counter
	failures prometheus.Counter
	damaged  prometheus.Counter
}

// NewShipper returns a shipper that does nothing until Run or Flush.
func NewShipper(cfg ShipperConfig) *Shipper {
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	metrics := promauto.With(cfg.Metrics)
	s := &Shipper{
		cfg:      cfg,
		turn:     make(chan struct{}, 1),
		finished: map[segment.Name]bool{},
		asks:     make(chan chan struct{}, 256),
		shipped: metrics.NewCounter(prometheus.CounterOpts{
			Name: "tollgate_shipped_events_total", Help: "Events that the ledger has confirmed."}),
		failures: metrics.NewCounter(prometheus.CounterOpts{
			Name: "tollgate_ship_failures_total", Help: "Attempts to ship the journal that failed and will be repeated."}),
		damaged: metrics.NewCounter(prometheus.CounterOpts{
			Name: "tollgate_journal_damaged_segments_total", Help: "Journal segments found damaged and set aside."}),
	}
	s.appended.Store(-1) // earlier runs may have left something
	s.caughtUp.Store(new(cfg.Now()))
	metrics.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "tollgate_ledger_lag_seconds", Help: "The ledger has everything that this node journaled before this long ago.",
	}, func() float64 { return cfg.Now().Sub(*s.caughtUp.Load()).Seconds() })
	metrics.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "tollgate_journal_segments", Help: "Journal segments on disk.",
	}, func() float64 { return float64(len(cfg.Journal.written())) })
	return s
}

// Run ships once a second until ctx ends.
func (s *Shipper) Run(ctx context.Context) {
	ticker := time.NewTicker(shipEvery)
	defer ticker.Stop()
	for failing := false; ; {
		var waiting []chan struct{}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case done := <-s.asks:
			waiting = append(waiting, done)
		}
		for range len(s.asks) {
			waiting = append(waiting, <-s.asks)
		}
		err := s.Flush(ctx)
		for _, done := range waiting {
			close(done)
		}
		switch {
		case err != nil && !failing && ctx.Err() == nil:
			s.cfg.Log.Warn("cannot ship to the ledger (ClickHouse, in a fleet); events wait in the journal", "error", err)
		case err == nil && failing:
			s.cfg.Log.Info("the ledger has caught up")
		}
		failing = err != nil
		select {
		case <-ctx.Done():
		case <-time.After(shipGap):
		}
	}
}

// CatchUp asks Run for an early round and waits for it, but no longer than
// patience. A reader calls it to see this node's latest events.
func (s *Shipper) CatchUp(ctx context.Context, patience time.Duration) { s.CaughtUp(ctx, patience) }

// CaughtUp is CatchUp, and reports whether the ledger then has everything
// appended before the call.
func (s *Shipper) CaughtUp(ctx context.Context, patience time.Duration) bool {
	wanted := s.cfg.Journal.appended()
	if s.appended.Load() >= wanted {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	done := make(chan struct{})
	select {
	case s.asks <- done:
	case <-ctx.Done():
	}
	select {
	case <-done:
	case <-ctx.Done():
	}
	return s.appended.Load() >= wanted
}

// Flush returns once the ledger has everything appended before the call.
func (s *Shipper) Flush(ctx context.Context) error {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	returned := false
	defer func() {
		if !returned { // a panic may have left a batch half made, so go on from the disk as after a crash
			s.reading, s.opening = nil, nil
		}
	}()
	err := s.flush(ctx)
	returned = true
	return err
}

func (s *Shipper) flush(ctx context.Context) error {
	started, appended := s.cfg.Now(), s.cfg.Journal.appended()
	extents := s.cfg.Journal.written()
	// Otherwise a power cut could undo an intent's resolution that the ledger
	// has, and the restart count it again. The journal reports its own failure.
	_ = s.cfg.Journal.Sync()
	if err := s.shipAll(ctx, extents); err != nil {
		return err
	}
	s.caughtUp.Store(&started)
	s.appended.Store(appended)
	return nil
}

func (s *Shipper) shipAll(ctx context.Context, extents []extent) error {
	for i, e := range extents {
		if err := s.shipAndDiscard(ctx, e, extents[i+1:]); err != nil {
			s.failures.Inc()
			return fmt.Errorf("ship %s: %w", e.Path(), err)
		}
	}
	return nil
}

func (s *Shipper) shipAndDiscard(ctx context.Context, e extent, later []extent) error {
	if !s.finished[e.Name] {
		if err := s.ship(ctx, e); err != nil || !e.final {
			return err
		}
		if err := s.reportDamage(); err != nil {
			return err
		}
		if len(later) > 0 && later[0].Continues() && later[0].Number == e.Number+1 {
			if err := s.handOn(s.reading.totals, later[0].Name); err != nil {
				return err
			}
		}
		s.finished[e.Name], s.reading = true, nil
	}
	removed, err := s.cfg.Journal.discard(e)
	if removed {
		delete(s.finished, e.Name)
	}
	return err
}

func (s *Shipper) ship(ctx context.Context, e extent) error {
	if s.reading == nil {
		header, err := e.Header()
		if err != nil {
			return err
		}
		totals, err := s.startTotals(e.Name, header.Shipped)
		if err != nil {
			return err
		}
		// Totals are rebuilt from the first record even where rows were shipped.
		s.reading = &reading{
			name: e.Name, totals: totals, read: segment.HeaderSize, intact: segment.HeaderSize, shipped: header.Shipped, damage: header.Damage,
		}
	}
	r := s.reading
	for scanned := false; ; {
		if r.unsent {
			if err := s.send(ctx); err != nil {
				return err
			}
		}
		if r.scanner == nil {
			if scanned || r.read >= e.end {
				if !e.final || !r.missesRecords() {
					return nil
				}
				if err := s.salvage(ctx); err != nil {
					return fmt.Errorf("read back the events of a damaged segment: %w", err)
				}
				continue
			}
			scanner, err := e.Scan(r.read, e.end)
			if err != nil {
				return err
			}
			r.scanner, scanned, r.totals.slicer.Behind = scanner, true, e.end-r.read >= backlogBytes
		}
		r.fill(&s.batch)
	}
}

func (s *Shipper) send(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	s.batch.Written = s.cfg.Now()
	if err := s.cfg.Ledger.Write(ctx, &s.batch); err != nil {
		return err
	}
	s.shipped.Add(float64(len(s.batch.Events)))
	r := s.reading
	r.unsent, r.shipped = false, max(r.shipped, r.read)
	return r.name.MarkShipped(r.shipped)
}

func (s *Shipper) reportDamage() error {
	r := s.reading
	if r.torn > 0 {
		s.cfg.Log.Warn("dropped a torn journal tail", "segment", r.name.Path(), "bytes", r.torn)
	}
	if r.damage == "" {
		return nil
	}
	path, err := r.name.SetAside()
	if err != nil {
		return errors.Join(fmt.Errorf("the segment is damaged (%s) and cannot be set aside", r.damage), err)
	}
	s.damaged.Inc()
	s.cfg.Log.Error("a journal segment is damaged; its intact records were shipped and the rest are lost, unless they had been shipped before",
		"damage", r.damage, "copy", path)
	return nil
}
