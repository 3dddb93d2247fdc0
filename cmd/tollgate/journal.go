package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/dustin/go-humanize"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/tollgate-gw/tollgate/meter"
)

type journalCommand struct {
	Inspect journalInspectCommand `cmd:"" default:"withargs" help:"Show what a stopped node's journal holds, and change nothing."`
	Ship    journalShipCommand    `cmd:"" help:"Send it to the ledger, and settle the node's leases."`
}

// findJournal keeps a mistyped directory from being made, and passing for an empty one.
func findJournal(dataDir string) (string, error) {
	dir := filepath.Join(dataDir, journalDir)
	if _, err := os.Stat(dir); err != nil {
		return "", fmt.Errorf("%w; --data-dir must be the one that the node was served with", err)
	}
	return dir, nil
}

type journalInspectCommand struct {
	DataDir string `help:"The data directory of a node that is not running." default:"tollgate-data"`
	output
}

func (c *journalInspectCommand) Run() error {
	dir, err := findJournal(c.DataDir)
	if err != nil {
		return err
	}
	lock, err := lockDataDir(c.DataDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	summary, err := meter.InspectJournal(dir)
	if err != nil {
		return err
	}
	segments := table{{"SEGMENT", "SIZE", "EVENTS", "UNSHIPPED", "FIRST", "LAST", "DAMAGE"}}
	for _, s := range summary.Segments {
		if s.Damage == "" && s.TornBytes > 0 {
			s.Damage = fmt.Sprintf("a torn tail of %d bytes", s.TornBytes)
		}
		segments = append(segments, []string{
			filepath.Base(s.Path), humanize.IBytes(uint64(s.Bytes)), strconv.Itoa(s.Events), strconv.Itoa(s.UnshippedEvents),
			timeCell(&s.First), timeCell(&s.Last), s.Damage,
		})
	}
	return show(c.output, summary, segments, unfinished(summary))
}

func unfinished(summary meter.JournalSummary) table {
	var events, documents, damaged int
	for _, s := range summary.Segments {
		events, documents = events+s.UnshippedEvents, documents+s.UnshippedDocuments
		if s.Damage != "" {
			damaged++
		}
	}
	return table{
		{"Unshipped events", strconv.Itoa(events)}, {"Unshipped documents", strconv.Itoa(documents)},
		{"Open leases", strconv.Itoa(summary.OpenLeases)}, {"Unresolved calls", strconv.Itoa(summary.Unresolved)},
		{"Damaged segments", strconv.Itoa(damaged)},
	}
}

type journalShipCommand struct {
	Config string `help:"The catalog." default:"tollgate.yaml"`
	stores
}

// Run starts and stops the part of a node that does this at every start.
func (c *journalShipCommand) Run(ctx context.Context, now clock) error {
	dir, err := findJournal(c.DataDir)
	if err != nil {
		return err
	}
	cat, err := loadCatalog(c.Config)
	if err != nil {
		return err
	}
	log, flushLog := newLog("text", "info")
	defer flushLog()
	n := &node{
		flags:   &serveCommand{stores: c.stores},
		catalog: cat, now: now, log: log, metrics: prometheus.NewRegistry(),
	}
	var before, after meter.JournalSummary
	inspect := func(context.Context) (err error) {
		n.atStop(func() (err error) { // last but for the lock
			after, err = meter.InspectJournal(dir)
			return err
		})
		before, err = meter.InspectJournal(dir)
		return err
	}
	// A stop would give a long backlog only a few seconds.
	flush := func(ctx context.Context) error { return n.shipper.Flush(ctx) }
	if err := n.start(ctx, n.claimDataDir, inspect, n.openStores, n.startJournal, n.startMeter, flush); err != nil {
		return err
	}
	if err := n.unwind(); err != nil {
		return err
	}
	if len(after.Segments) > 0 {
		return errors.New("part of the journal is left; keep the directory, and run this again when both stores answer")
	}
	return writeTables(os.Stdout, []table{{{"The ledger has the journal, and its leases are settled. It held:"}}, unfinished(before)})
}
