package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/cmd/tollgate/internal/usagefile"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

const (
	// eventsPerBatch fit in one body, unless much of their metadata is escaped.
	eventsPerBatch = 1000
	batchTries     = 5
	firstPause     = 250 * time.Millisecond
)

type importCommand struct {
	File      string   `arg:"" help:"CSV, JSON Lines or a JSON array, with org, meter and time, and perhaps quantity and id. Other fields are metadata."`
	Source    string   `help:"The source of rows that have none. An event counts once for each source and id." default:"import" env:"-"`
	Column    []string `help:"Where a field is, if not under its usual name, such as quantity=properties.tokens or org=customer. Repeat it for each." placeholder:"FIELD=NAME" sep:"none" env:"-"`
	Amount    []string `help:"A column that has a meter's amounts. Repeat it where a row has several." placeholder:"METER=NAME" sep:"none" env:"-"`
	CountRows bool     `help:"Count a row without a quantity as 1, though it has other numbers." env:"-"`
	Org       string   `help:"The org of rows that have none." placeholder:"ORG" env:"-"`
	Meter     string   `help:"The meter of rows that have none." placeholder:"METER" env:"-"`
	TZ        string   `name:"tz" help:"The IANA zone of times that have none." placeholder:"ZONE" env:"-"`
	DateOrder string   `help:"How to read 01/02/2027: dmy or mdy." enum:",dmy,mdy" default:"" placeholder:"ORDER" env:"-"`
	Decimal   string   `help:"The file's decimal mark, which decides what 1,000 is: point or comma." enum:",point,comma" default:"" placeholder:"MARK" env:"-"`
	Encoding  string   `help:"The code page of a file that is not in Unicode, such as windows-1252." placeholder:"NAME" env:"-"`
	DryRun    bool     `help:"Check the file, and count nothing." env:"-"`
	remote
}

// imported is what became of a file's rows.
type imported struct {
	Rows     int              `json:"rows"`
	Quantity int64            `json:"quantity"` // of all meters together
	Meters   map[string]int64 `json:"meters"`
	Zero     int              `json:"zero"`   // amounts of no usage, which are left out
	Totals   int              `json:"totals"` // rows that only add others up
	Warnings []string         `json:"warnings,omitempty"`
	client.Ingested
}

// An importRun reads its file three times: alone, with the node checking each
// batch, and to count it. So a mistake anywhere in the file leaves nothing counted.
type importRun struct {
	file    *os.File
	size    int64
	options usagefile.Options
	api     *client.Client
	imported
}

func (c *importCommand) Run(ctx context.Context, api *client.Client) (err error) {
	r := importRun{api: api, options: usagefile.Options{
		Encoding: c.Encoding, DateOrder: c.DateOrder, Decimal: c.Decimal,
		Source: c.Source, Org: c.Org, Meter: c.Meter, Columns: c.Column, Amounts: c.Amount, CountRows: c.CountRows,
	}}
	if c.TZ != "" {
		if r.options.Zone, err = time.LoadLocation(c.TZ); err != nil || c.TZ == "Local" {
			return fmt.Errorf("--tz: there is no zone %q; give an IANA name, such as UTC or Europe/Berlin", c.TZ)
		}
	}
	if r.file, err = os.Open(c.File); err != nil {
		return err
	}
	defer r.file.Close()
	info, err := r.file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a plain file; it is read more than once, so save it first", c.File)
	}
	r.size = info.Size()

	err = r.pass(ctx, "read", func([]usagefile.Row) error { return nil })
	if err == nil {
		err = r.pass(ctx, "checked", func(rows []usagefile.Row) error { return r.send(ctx, rows, client.IngestOptions{DryRun: true}) })
	}
	if err != nil {
		return fmt.Errorf("nothing was imported: %s: %w", c.File, err)
	}
	if !c.DryRun {
		err = r.pass(ctx, "imported", func(rows []usagefile.Row) error { return r.send(ctx, rows, client.IngestOptions{Backfill: true}) })
	}
	if err != nil {
		return fmt.Errorf("the import stopped part of the way, and is safe to run again: %s: %w", c.File, err)
	}
	return show(c.output, r.imported, r.table(c.DryRun))
}

// pass hands over the file's rows in batches. It leaves out what was added to
// the file after it was opened, which no earlier pass has seen.
func (r *importRun) pass(ctx context.Context, done string, handle func([]usagefile.Row) error) error {
	r.imported = imported{Meters: map[string]int64{}}
	file, bar := &watchedFile{ReaderAt: io.NewSectionReader(r.file, 0, r.size)}, newProgressBar(int(r.size>>10), "KiB "+done)
	defer bar.erase()
	var batch []usagefile.Row
	flush := func() error {
		if err := ctx.Err(); err != nil || len(batch) == 0 {
			return err
		}
		err := handle(batch)
		bar.draw(int(file.offset >> 10))
		batch = batch[:0]
		return err
	}
	summary, err := usagefile.Read(file, r.options, func(row usagefile.Row) error {
		if row.Quantity == 0 {
			r.Zero++
			return nil
		}
		r.Quantity += row.Quantity
		r.Meters[row.Meter] += row.Quantity
		if batch = append(batch, row); len(batch) == eventsPerBatch {
			return flush()
		}
		return nil
	})
	if err != nil {
		return err
	}
	r.Rows, r.Totals, r.Warnings = summary.Rows, summary.Totals, summary.Warnings
	return flush()
}

// A watchedFile knows where it was last read.
type watchedFile struct {
	io.ReaderAt
	offset int64
}

func (f *watchedFile) ReadAt(p []byte, offset int64) (int, error) {
	f.offset = offset
	return f.ReaderAt.ReadAt(p, offset)
}

// send tries again after a failure that may pass.
func (r *importRun) send(ctx context.Context, rows []usagefile.Row, options client.IngestOptions) error {
	events := make([]client.Event, len(rows))
	for i := range rows {
		events[i] = rows[i].Event
	}
	for try := 1; ; try++ {
		outcome, err := r.api.Ingest(ctx, events, options)
		p, refused := errors.AsType[*client.Problem](err)
		switch {
		case err == nil:
			r.Accepted, r.Duplicates, r.TooOldToBill = r.Accepted+outcome.Accepted, r.Duplicates+outcome.Duplicates, r.TooOldToBill+outcome.TooOldToBill
			return nil
		case refused && p.Index != nil && *p.Index >= 0 && *p.Index < len(rows):
			return &usagefile.LineError{Line: rows[*p.Index].Line, Err: errors.New(inFileTerms(p.Detail, *p.Index))}
		case refused && p.Status == http.StatusRequestEntityTooLarge && len(rows) > 1: // halving finds the row that is to blame
			if err := r.send(ctx, rows[:len(rows)/2], options); err != nil {
				return err
			}
			return r.send(ctx, rows[len(rows)/2:], options)
		case try == batchTries || options.DryRun || (refused && p.Status < http.StatusInternalServerError):
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(firstPause << try):
		}
	}
}

// inFileTerms names a CloudEvent's attribute as a file's header does.
func inFileTerms(detail string, index int) string {
	event := fmt.Sprintf("events[%d].", index)
	return printable(strings.NewReplacer(
		event+"subject", "org", event+"type", "meter", event+"data.quantity", "quantity", event+"data", "metadata", event, "",
	).Replace(detail))
}

func (i imported) table(dryRun bool) table {
	t := table{{"Rows", strconv.Itoa(i.Rows)}}
	if len(i.Meters) <= 1 {
		t = append(t, []string{"Total quantity", strconv.FormatInt(i.Quantity, 10)})
	} else { // their units differ
		for _, meter := range slices.Sorted(maps.Keys(i.Meters)) {
			t = append(t, []string{"Total of " + meter, strconv.FormatInt(i.Meters[meter], 10)})
		}
	}
	if i.Zero > 0 {
		t = append(t, []string{"Left out, with quantity 0", strconv.Itoa(i.Zero)})
	}
	if i.Totals > 0 {
		t = append(t, []string{"Left out, as totals", strconv.Itoa(i.Totals)})
	}
	for _, warning := range i.Warnings {
		t = append(t, []string{"Warning", warning})
	}
	if dryRun {
		return append(t, []string{"Counted", "none: this was a dry run"})
	}
	t = append(t, []string{"Counted", strconv.Itoa(i.Accepted)}, []string{"Counted before", strconv.Itoa(i.Duplicates)})
	if i.TooOldToBill > 0 {
		t = append(t, []string{"Too old to bill", strconv.Itoa(i.TooOldToBill)})
	}
	return t
}
