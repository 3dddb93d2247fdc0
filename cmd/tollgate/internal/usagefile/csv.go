package usagefile

import (
	"bufio"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// maxTitleLines is how far down the header may be.
const maxTitleLines = 50

// A header is a CSV file's first line that names an org, a meter and a time.
type header struct {
	line          int
	separator     rune
	names, fields []string
}

func newCSVReader(text io.Reader, separator rune) *csv.Reader {
	r := csv.NewReader(text)
	r.Comma, r.FieldsPerRecord, r.TrimLeadingSpace = separator, -1, separator != '\t'
	return r
}

func findHeader(text *bufio.Reader) (header, error) {
	likeliest, most := &LineError{1, errors.New("no header names the columns org, meter and time")}, 0
	for line := 1; line <= maxTitleLines; line++ {
		row, err := text.ReadString('\n')
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return header{}, err
		}
		for _, separator := range ",;\t|" {
			cells, _ := newCSVReader(strings.NewReader(row), separator).Read() // a title need not be CSV
			h := header{line: line, separator: separator, names: plainNames(cells)}
			distinct, _ := nameFields(slices.Compact(slices.Sorted(slices.Values(h.names))))
			missing := slices.DeleteFunc([]string{fieldOrg, fieldMeter, fieldTime}, func(field string) bool { return slices.Contains(distinct, field) })
			if len(missing) == 0 {
				if h.fields, err = nameFields(h.names); err != nil {
					return h, &LineError{line, err}
				}
				return h, nil
			}
			if found := 3 - len(missing); found > most {
				likeliest, most = &LineError{line, fmt.Errorf("the header has no column named %s", strings.Join(missing, " or "))}, found
			}
		}
	}
	return header{}, likeliest
}

func plainNames(cells []string) (names []string) {
	for _, cell := range cells {
		names = append(names, plainName(cell))
	}
	return names
}

func readCSV(text *bufio.Reader, yield func(record) error) error {
	h, err := findHeader(text)
	if err != nil {
		return err
	}
	for rows := newCSVReader(text, h.separator); ; {
		cells, err := rows.Read()
		if errors.Is(err, io.EOF) {
			return nil
		} else if broken, ok := errors.AsType[*csv.ParseError](err); ok {
			return &LineError{h.line + broken.StartLine, errors.New(`its quotes do not pair up; put a cell that has one in quotes, and write it as ""`)}
		} else if err != nil {
			return err
		}
		for i := range cells {
			cells[i] = trim(cells[i])
		}
		if !slices.ContainsFunc(cells, func(cell string) bool { return cell != "" }) || h.is(cells) {
			continue
		}
		line, _ := rows.FieldPos(0)
		rec, err := h.record(cells, h.line+line)
		if err != nil {
			return &LineError{rec.line, err}
		}
		if err := yield(rec); err != nil {
			return err
		}
	}
}

// is finds the header again in files that were joined.
func (h *header) is(cells []string) bool {
	return slices.EqualFunc(cells, h.names, func(cell, name string) bool { return plainName(cell) == name })
}

func (h *header) record(cells []string, line int) (record, error) {
	rec := record{line, map[string]string{}, map[string]json.RawMessage{}}
	for i := range max(len(cells), len(h.names)) {
		var cell string
		if i < len(cells) {
			cell = cells[i]
		}
		switch {
		case i < len(h.names) && h.fields[i] != "":
			rec.fields[h.fields[i]] = cell
		case cell == "" || (i == 0 && h.names[0] == ""): // some tools number the rows there
		case i >= len(h.names) || h.names[i] == "":
			return rec, fmt.Errorf("its cell %d, %.40q, has no header; if a cell holds a %q, put it in quotes", i+1, cell, h.separator)
		default:
			rec.metadata[h.names[i]], _ = json.Marshal(cell) // a string always encodes
		}
	}
	return rec, nil
}
