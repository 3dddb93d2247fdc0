package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/cmd/tollgate/internal/usagefile"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

const (
	// eventsPerBatch of the largest events that the API takes still fit in one body.
	eventsPerBatch = 1000
	batchTries     = 5
	firstPause     = 250 * time.Millisecond
)

type importCommand struct {
	File      string `arg:"" help:"CSV or JSON Lines with org, meter and time, and perhaps quantity and id. Other fields are metadata."`
	Source    string `help:"The source of rows that have none. An event counts once for each source and id." default:"import" env:"-"`
	TZ        string `name:"tz" help:"The IANA zone of times that have none." placeholder:"ZONE" env:"-"`
	DateOrder string `help:"How to read 01/02/2027: dmy or mdy." enum:",dmy,mdy" default:"" placeholder:"ORDER" env:"-"`
	Decimal   string `help:"The file's decimal mark, which decides what 1,000 is: point or comma." enum:",point,comma" default:"" placeholder:"MARK" env:"-"`
	Encoding  string `help:"The code page of a file that is not in Unicode, such as windows-1252." placeholder:"NAME" env:"-"`
	DryRun    bool   `help:"Check the file, and count nothing." env:"-"`
	remote
}

// imported is what became of a file's rows.
type imported struct {
	Rows     int   `json:"rows"`
	Quantity int64 `json:"quantity"`
	Zero     int   `json:"zero"` // rows of no usage, which are left out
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
	r := importRun{api: api, options: usagefile.Options{Encoding: c.Encoding, DateOrder: c.DateOrder, Decimal: c.Decimal, Source: c.Source}}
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
	r.imported = imported{}
	file, bar := io.NewSectionReader(r.file, 0, r.size), newProgressBar(int(r.size>>10), "KiB "+done)
	defer bar.erase()
	var batch []usagefile.Row
	flush := func() error {
		if err := ctx.Err(); err != nil || len(batch) == 0 {
			return err
		}
		err := handle(batch)
		offset, _ := file.Seek(0, io.SeekCurrent) // it cannot fail
		bar.draw(int(offset >> 10))
		batch = batch[:0]
		return err
	}
	err := usagefile.Read(file, r.options, func(row usagefile.Row) error {
		if r.Rows, r.Quantity = r.Rows+1, r.Quantity+row.Quantity; row.Quantity == 0 {
			r.Zero++
		} else if batch = append(batch, row); len(batch) == eventsPerBatch {
			return flush()
		}
		return nil
	})
	if err != nil {
		return err
	}
	return flush()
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
	t := table{{"Rows", strconv.Itoa(i.Rows)}, {"Total quantity", strconv.FormatInt(i.Quantity, 10)}}
	if i.Zero > 0 {
		t = append(t, []string{"Left out, with quantity 0", strconv.Itoa(i.Zero)})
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
