// Command ledger checks that reports stay quick as the ledger grows. It ships a
// month of events through a real journal into a store on loopback, times the
// reports, and does so again with ten times the events on the same orgs and days.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

var (
	events = flag.Int("events", 50_000_000, "events in the larger ledger; the smaller has a tenth")
	orgs   = flag.Int("orgs", 10_000, "orgs that they are spread over, evenly")
	routes = flag.Int("routes", 2, "routes that each org calls")
	store  = flag.String("store", "clickhouse", "clickhouse or sqlite")
	settle = flag.Duration("settle", 10*time.Second, "the pause between loading and asking, in which ClickHouse merges as it sees fit")
	limit  = flag.Duration("limit", 2*time.Hour, "when to give up")
)

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "ledger:", err)
		os.Exit(1)
	}
}

func run() error {
	if *orgs < 1 || *routes < 1 || *events < 10**orgs || (*store != "clickhouse" && *store != "sqlite") {
		return errors.New("give at least one org and route, ten events for each org, and clickhouse or sqlite as the store")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, *limit)
	defer cancel()

	small, err := measure(ctx, *events/10)
	if err != nil {
		return err
	}
	large, err := measure(ctx, *events)
	if err != nil {
		return err
	}
	return judge(os.Stdout, small, large)
}

// measure fills a new ledger, and times each question on it.
func measure(ctx context.Context, count int) ([]timing, error) {
	dir, err := os.MkdirTemp("", "tollgate-bench-ledger")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir) //nolint:errcheck // the figures stand either way
	ledger, closeLedger, err := openLedger(ctx, dir)
	if err != nil {
		return nil, err
	}
	defer closeLedger()
	journal, err := rollup.OpenJournal(rollup.JournalConfig{Dir: filepath.Join(dir, "journal")})
	if err != nil {
		return nil, err
	}
	defer journal.Close()
	journal.KeepNone()
	n := &node{ledger, journal, rollup.NewShipper(rollup.ShipperConfig{Journal: journal, Ledger: ledger, Now: time.Now})}

	began := time.Now()
	if err := n.load(ctx, count); err != nil {
		return nil, err
	}
	took := time.Since(began)
	fmt.Printf("%s: %d events of %d orgs in %d segments took %s, %.0f a second\n",
		*store, count, *orgs, journal.Segment(), took.Round(time.Second), float64(count)/took.Seconds())
	select {
	case <-ctx.Done():
	case <-time.After(*settle):
	}
	return n.ask(ctx, count)
}

func openLedger(ctx context.Context, dir string) (_ rollup.Ledger, closeLedger func(), _ error) {
	if *store == "sqlite" {
		db, err := sqlite.OpenDB(ctx, filepath.Join(dir, "ledger.db"))
		if err != nil {
			return nil, nil, err
		}
		ledger, err := sqlite.NewLedger(ctx, db)
		return ledger, func() { _ = db.Close() }, err
	}
	server, addr, err := testbed.StartClickHouse(dir, "")
	if err != nil {
		return nil, nil, err
	}
	ledger, err := clickhouse.Open(ctx, "clickhouse://"+addr+"/bench")
	if err != nil {
		server.Kill()
		return nil, nil, err
	}
	return ledger, func() { _ = ledger.Close(); server.Kill() }, nil
}
