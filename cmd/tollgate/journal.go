package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/dustin/go-humanize"

	"github.com/tollgate-gw/tollgate/gateway/node"
	"github.com/tollgate-gw/tollgate/meter"
)

type journalCommand struct {
	Inspect journalInspectCommand `cmd:"" default:"withargs" help:"Show what a stopped node's journal holds, and change nothing."`
	Ship    journalShipCommand    `cmd:"" help:"Send it to the ledger, and settle the node's leases."`
}

// findJournal keeps a mistyped directory from being made, and passing for an empty one.
func findJournal(dataDir string) (string, error) {
	dir := node.DataDir(dataDir).Journal()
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
	lock, err := node.DataDir(c.DataDir).Lock()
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

func (c *journalShipCommand) Run(ctx context.Context, now clock) error {
	if _, err := findJournal(c.DataDir); err != nil {
		return err
	}
	cat, err := loadCatalog(c.Config)
	if err != nil {
		return err
	}
	log, flushLog := newLog("text", "info")
	defer flushLog()
	before, err := node.ShipJournal(ctx, node.Config{Stores: c.where(), Catalog: cat, Now: now, Log: log})
	if err != nil {
		return err
	}
	return writeTables(os.Stdout, []table{{{"The ledger has the journal, and its leases are settled. It held:"}}, unfinished(before)})
}
