// Package usagefile reads events from CSV and JSON files as people save
// them. Where a file could mean two things it stops, and names the line.
package usagefile

import (
	"bufio"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/client"
	"github.com/tollgate-gw/tollgate/gateway/quantity"
)

// Options say what a file does not say of itself. Their errors name them as flags.
type Options struct {
	Encoding           string         // of a file that is not in Unicode
	Zone               *time.Location // of times without one
	DateOrder          string         // dmy or mdy
	Decimal            string         // point or comma
	Source, Org, Meter string         // of rows without one
	Columns            []string       // FIELD=NAME, where the name is not a usual one
	Amounts            []string       // METER=NAME, each of which makes an event of a row
	CountRows          bool           // a row without a quantity counts as 1, whatever numbers it has
}

// A LineError is a line that cannot be read for sure.
type LineError struct {
	Line int
	Err  error
}

func (e *LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }

// A Row is an event and the line on which it starts.
type Row struct {
	client.Event
	Line int
}

// A Summary is what a file had besides its events.
type Summary struct {
	Rows     int // not counting those of totals
	Totals   int // rows that only add others up, and are left out
	Warnings []string
}

type reader struct {
	Options
	file       io.ReaderAt
	layout     *layout
	mark       quantity.Mark // as the user gave it
	markInFile func() quantity.Mark
	seen       map[digest]sighting
	sums       sums
	summary    Summary
}

// Read yields a file's events in order, and stops at the first error.
func Read(file io.ReaderAt, options Options, yield func(Row) error) (_ Summary, err error) {
	r := &reader{Options: options, file: file, mark: quantity.Mark(options.Decimal), seen: map[digest]sighting{}, sums: sums{byMeter: map[string][]int64{}}}
	r.markInFile = sync.OnceValue(r.findMark)
	if r.layout, err = newLayout(&options); err != nil {
		return Summary{}, err
	}
	err = r.eachRow(func(row *parsedRow) error {
		events, err := r.events(row)
		if err != nil {
			return &LineError{row.line, err}
		}
		for i := 0; i < len(events) && err == nil; i++ {
			err = yield(Row{events[i], row.line})
		}
		return err
	})
	if err == nil && r.summary.Rows > 0 {
		err = r.layout.checkFound()
	}
	return r.summary, err
}

// eachRow reads the file from its start.
func (r *reader) eachRow(yield func(*parsedRow) error) error {
	lines, err := decode(io.NewSectionReader(r.file, 0, math.MaxInt64), r.Encoding)
	if err != nil {
		return err
	}
	parse := func(rec record) error {
		row, err := r.layout.parse(rec)
		if err != nil {
			return &LineError{rec.line, err}
		}
		return yield(&row)
	}
	text := bufio.NewReader(lines)
	if lines.anyLength = startsWithJSON(text); lines.anyLength {
		return readJSON(text, parse)
	}
	return readCSV(text, r.layout, parse)
}

// events has one for each of a row's amounts, and none for a row of totals.
func (r *reader) events(row *parsedRow) (events []client.Event, err error) {
	shared, err := r.shared(row)
	if err != nil && r.isTotals(row) {
		r.passTotals(row)
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	quantities, err := r.quantities(row)
	if err != nil {
		return nil, err
	}
	r.summary.Rows++
	r.sums.add(shared.Meter, quantities)
	for i, n := range quantities {
		e := shared
		if e.Quantity = n; r.layout.amounts != nil {
			if e.Meter = r.layout.amounts[i].meter; e.ID != "" {
				e.ID += r.layout.amounts[i].idSuffix
			}
		}
		if err := r.identify(&e, row.line); err != nil {
			return nil, err
		}
		events = append(events, e)
	}
	return events, nil
}

// shared is what all of a row's events have in common.
func (r *reader) shared(row *parsedRow) (e client.Event, err error) {
	for _, field := range r.layout.required {
		if row.fields[field] == "" {
			return e, fmt.Errorf("it has no %s; if that has another name, give --column %[1]s=NAME", field)
		}
	}
	e = client.Event{
		Source: cmp.Or(row.fields[fieldSource], r.Source), ID: row.fields[fieldID],
		Org: cmp.Or(row.fields[fieldOrg], r.Org), Meter: cmp.Or(row.fields[fieldMeter], r.Meter), Metadata: row.metadata,
	}
	if e.Time, err = r.parseTime(row.fields[fieldTime]); err != nil {
		return e, fmt.Errorf("the time %.40q %w", row.fields[fieldTime], err)
	}
	if e.Time.IsZero() { // it would be sent as no time, which means now
		return e, fmt.Errorf("the time %.40q is what programs write for none; give the real one", row.fields[fieldTime])
	}
	return e, nil
}

type digest [16]byte

// A sighting is the first row with an id, or how often a row without one has come.
type sighting struct {
	content     uint64
	line, times int32
}

// identify gives a row without an id one that follows from its org, meter, time
// and quantity, and from how many such rows came before. Saving the file another
// way, sorting it, or adding rows or columns then leaves the set of ids as it was.
func (r *reader) identify(e *client.Event, line int) error {
	content := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %d %d", e.Source, e.Org, e.Meter, e.Time.UnixMicro(), e.Quantity))
	if e.ID == "" {
		s := r.seen[digest(content[:])]
		s.times++
		r.seen[digest(content[:])], e.ID = s, fmt.Sprintf("%x-%d", content[:12], s.times)
		return nil
	}
	name := sha256.Sum256(fmt.Appendf(nil, "%q %q", e.Source, e.ID))
	this := sighting{content: binary.BigEndian.Uint64(content[:]), line: int32(line)}
	if first, again := r.seen[digest(name[:])]; !again {
		r.seen[digest(name[:])] = this
	} else if first.content != this.content {
		return fmt.Errorf("line %d has the id %.40q too, for other usage, and only one would count; give each its own", first.line, e.ID)
	}
	return nil
}
