// Package usagefile reads events from CSV and JSON Lines files as people save
// them. Where a file could mean two things it stops, and names the line.
package usagefile

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/client"
)

// Options say what a file does not say of itself. Their errors name them as flags.
type Options struct {
	Encoding  string         // of a file that is not in Unicode
	Zone      *time.Location // of times without one
	DateOrder string         // dmy or mdy
	Decimal   string         // point or comma
	Source    string         // of rows without one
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

// The fields of an event. Any other is metadata.
const (
	fieldOrg      = "org"
	fieldMeter    = "meter"
	fieldTime     = "time"
	fieldQuantity = "quantity"
	fieldID       = "id"
	fieldSource   = "source"
	fieldMetadata = "metadata" // a JSON object
)

// A record is a row's fields as text.
type record struct {
	line     int
	fields   map[string]string
	metadata map[string]json.RawMessage
}

// Read yields a file's rows in order, and stops at the first error.
func Read(file io.Reader, options Options, yield func(Row) error) error {
	text, err := decode(file, options.Encoding)
	if err != nil {
		return err
	}
	r := reader{Options: options, seen: map[digest]sighting{}}
	read := readCSV
	if startsWithJSON(text) {
		read = readJSONLines
	}
	return read(text, func(rec record) error {
		event, err := r.event(rec)
		if err != nil {
			return &LineError{rec.line, err}
		}
		return yield(Row{event, rec.line})
	})
}

func startsWithJSON(text *bufio.Reader) bool {
	start, _ := text.Peek(512) // the reader meets any error again
	start = bytes.TrimLeftFunc(start, blank)
	return bytes.HasPrefix(start, []byte("{")) || bytes.HasPrefix(bytes.Join(bytes.Fields(start), nil), []byte("[{"))
}

// nameFields says which field each of a header's names is, or "" for metadata.
// A name that can mean something else counts only where the plain one is missing.
func nameFields(names []string) (fields []string, err error) {
	fields = make([]string, len(names))
	at := map[string]int{}
	for i, name := range names {
		if _, twice := at[name]; twice && name != "" {
			return nil, fmt.Errorf("%q is there twice; rename one", name)
		}
		at[name] = i
	}
	for _, choices := range [][]string{
		{fieldOrg, "subject", "org_id"}, {fieldMeter, "type"}, {fieldTime, "timestamp", "date"},
		{fieldQuantity, "qty"}, {fieldID, "event_id"}, {fieldSource}, {fieldMetadata, "data"},
	} {
		for _, name := range choices {
			if i, ok := at[name]; ok {
				fields[i] = choices[0]
				break
			}
		}
	}
	return fields, nil
}

// plainName lets "Org ID" be org_id.
func plainName(name string) string {
	return strings.ToLower(strings.Join(strings.FieldsFunc(name, blank), "_"))
}

// addMetadata takes in a JSON object. A quantity in it is the event's, as in a CloudEvent.
func (rec *record) addMetadata(object string) error {
	var more map[string]json.RawMessage
	if json.Unmarshal([]byte(cmp.Or(object, "{}")), &more) != nil {
		return fmt.Errorf("the metadata %.40q is not a JSON object", object)
	}
	maps.Copy(rec.metadata, more)
	if quantity, given := rec.metadata[fieldQuantity]; given {
		if _, twice := rec.fields[fieldQuantity]; twice {
			return errors.New("it has a quantity, and another in its metadata; remove one")
		}
		rec.fields[fieldQuantity] = jsonQuantity(quantity)
		delete(rec.metadata, fieldQuantity)
	}
	return nil
}

type digest [16]byte

// A sighting is the first row with an id, or how often a row without one has come.
type sighting struct {
	content     uint64
	line, times int32
}

type reader struct {
	Options
	seen map[digest]sighting
}

func (r *reader) event(rec record) (e client.Event, err error) {
	for _, field := range []string{fieldOrg, fieldMeter, fieldTime} {
		if rec.fields[field] == "" {
			return e, fmt.Errorf("it has no %s", field)
		}
	}
	if err := rec.addMetadata(rec.fields[fieldMetadata]); err != nil {
		return e, err
	}
	e = client.Event{
		Source: cmp.Or(rec.fields[fieldSource], r.Source), ID: rec.fields[fieldID],
		Org: rec.fields[fieldOrg], Meter: rec.fields[fieldMeter], Metadata: rec.metadata,
	}
	if e.Time, err = r.parseTime(rec.fields[fieldTime]); err != nil {
		return e, fmt.Errorf("the time %.40q %w", rec.fields[fieldTime], err)
	}
	if e.Time.IsZero() { // it would be sent as no time, which means now
		return e, fmt.Errorf("the time %.40q is what programs write for none; give the real one", rec.fields[fieldTime])
	}
	if e.Quantity, err = r.quantity(rec); err != nil {
		return e, err
	}
	return e, r.identify(&e, rec.line)
}

func (r *reader) quantity(rec record) (int64, error) {
	if text, given := rec.fields[fieldQuantity]; given {
		quantity, err := r.parseQuantity(text)
		if err != nil {
			return 0, fmt.Errorf("the quantity %.40q %w", text, err)
		}
		return quantity, nil
	}
	for _, name := range slices.Sorted(maps.Keys(rec.metadata)) {
		if slices.Contains([]string{fieldQuantity, "qty", "amount", "count", "units", "usage", "value"}, plainName(name)) {
			return 0, fmt.Errorf("it has %q and no quantity, so it would count as 1; rename that to quantity, or add one", name)
		}
	}
	return 1, nil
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
