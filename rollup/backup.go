package rollup

import (
	"bufio"
	"compress/gzip"
	"context"
	"crypto/rand"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"
)

// A backup is the line "tollgate backup FORMAT ID", and then a gzipped run of
// gob-encoded pieces. Their fields' names are part of the format. Format 1
// lacks the cap, the lots and Late in a tally's terms, which gob reads as empty.
const (
	backupFormat = 2
	backupHead   = "tollgate backup %d %s\n"
)

type piece struct {
	Tallies   []Tally
	Rollups   []Rollup
	Events    []storedEvent
	Documents []Document
}

// A storedEvent is an EventRow that does not inherit the Event's own encoding.
type storedEvent struct {
	Event    Event
	Segment  int64
	Position uint32
	TermsID  int64
}

// Contents counts the rows of a backup.
type Contents struct {
	ID                string
	Events, Documents int
}

func (c *Contents) add(p *piece) {
	c.Events += len(p.Events)
	for _, d := range p.Documents {
		if d.Kind != InstallationKind {
			c.Documents++
		}
	}
}

// Backup writes all of a ledger.
func Backup(ctx context.Context, ledger Ledger, to io.Writer) (Contents, error) {
	c := Contents{ID: rand.Text()}
	if _, err := fmt.Fprintf(to, backupHead, backupFormat, c.ID); err != nil {
		return c, err
	}
	packed := gzip.NewWriter(to)
	encoder := gob.NewEncoder(packed)
	err := ledger.Export(ctx, func(b *Batch) error {
		p := &piece{Tallies: b.Tallies, Rollups: b.Rollups, Documents: forCopy(b.Documents)}
		for _, e := range b.Events {
			p.Events = append(p.Events, storedEvent{e.Event, e.Segment, e.Position, e.TermsID})
		}
		c.add(p)
		return encoder.Encode(p)
	})
	if err != nil {
		return c, err // without gzip's trailer it cannot pass for whole
	}
	return c, packed.Close()
}

// forCopy leaves out what is true only of this ledger. A copy gets an id of its own, and keeps this one's as a former.
func forCopy(docs []Document) []Document {
	for i, d := range docs {
		if d.Kind == InstallationKind && d.Scope == LedgerScope {
			docs[i].Scope = FormerLedgerScope
		}
	}
	return slices.DeleteFunc(docs, func(d Document) bool {
		return d.Kind == RestoreKind || (d.Kind == InstallationKind && d.Scope != FormerLedgerScope)
	})
}

// CheckBackup reads a backup through, and fails unless it is whole.
func CheckBackup(from io.Reader) (Contents, error) {
	return readBackup(from, func(*piece) error { return nil })
}

func readBackup(from io.Reader, yield func(*piece) error) (c Contents, err error) {
	buffered, format := bufio.NewReader(from), 0
	head, _ := buffered.ReadSlice('\n') // what is not a line is not a head either
	if _, err = fmt.Sscanf(string(head), backupHead, &format, &c.ID); format > backupFormat {
		return c, fmt.Errorf("it has backup format %d and this build knows up to %d; run the newer Tollgate that wrote it", format, backupFormat)
	} else if err != nil {
		return c, errors.New("it is not a Tollgate backup")
	}
	damaged := func(err error) error { return fmt.Errorf("it is cut short or damaged: %w", err) }
	packed, err := gzip.NewReader(buffered)
	if err != nil {
		return c, damaged(err)
	}
	for decoder := gob.NewDecoder(packed); ; {
		var p piece
		if err := decoder.Decode(&p); errors.Is(err, io.EOF) {
			return c, nil
		} else if err != nil {
			return c, damaged(err)
		}
		c.add(&p)
		if err := yield(&p); err != nil {
			return c, err
		}
	}
}

// Restore copies a checked backup into an empty ledger, and then calls finish.
// Until both have succeeded it can be run again.
func Restore(ctx context.Context, ledger Ledger, from io.Reader, id string, now time.Time, finish func(context.Context) error) error {
	kinds, err := ledger.Kinds(ctx)
	if err != nil {
		return err
	}
	unfinished := false
	if err := ledger.Documents(ctx, RestoreKind, func(d Document) { unfinished = unfinished || (d.ID == id && d.Version == 1) }); err != nil {
		return err
	}
	if slices.ContainsFunc(kinds, func(kind string) bool { return kind != InstallationKind }) && !unfinished {
		return errors.New("the ledger is not empty; restore into a new data directory, or a new ClickHouse database")
	}
	write := func(b Batch) error {
		ctx, cancel := context.WithTimeout(ctx, writeTimeout)
		defer cancel()
		b.Written = now
		return ledger.Write(ctx, &b)
	}
	note := func(version int64) error {
		return write(Batch{Documents: []Document{{Kind: RestoreKind, ID: id, Version: version, Body: "{}"}}})
	}
	if err := note(1); err != nil {
		return err
	}
	_, err = readBackup(from, func(p *piece) error {
		b := Batch{Tallies: p.Tallies, Rollups: p.Rollups, Documents: p.Documents}
		for _, e := range p.Events {
			b.Events = append(b.Events, EventRow{e.Event, e.Segment, e.Position, e.TermsID})
		}
		return write(b)
	})
	if err == nil {
		err = finish(ctx)
	}
	if err != nil {
		return fmt.Errorf("%w; run the same restore again before any node starts", err)
	}
	return note(2)
}
