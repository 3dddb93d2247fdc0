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

// A header is a CSV file's first line that has every column that is needed.
type header struct {
	line      int
	separator rune
	names     []string
	keys      map[string]string
}

func newCSVReader(text io.Reader, separator rune) *csv.Reader {
	r := csv.NewReader(text)
	r.Comma, r.FieldsPerRecord, r.TrimLeadingSpace = separator, -1, separator != '\t'
	return r
}

func findHeader(text *bufio.Reader, l *layout) (header, error) {
	const hint = "if the file has other names, say which with --column FIELD=NAME, or --amount METER=NAME for each column of amounts"
	needed := l.missingFrom(nil)
	likeliest, fewest := &LineError{1, fmt.Errorf("no header names the columns %s; %s", strings.Join(needed, ", "), hint)}, len(needed)
	for line := 1; line <= maxTitleLines; line++ {
		row, err := text.ReadString('\n')
		switch {
		case errors.Is(err, io.EOF) && line == 1:
			return header{}, errors.New("it is empty")
		case errors.Is(err, io.EOF):
			return header{}, likeliest
		case err != nil:
			return header{}, err
		case fewest == len(needed) && (trim(row) == "[" || strings.HasPrefix(strings.TrimLeft(trim(row), "[ "), "{")):
			likeliest, fewest = &LineError{line, errors.New("JSON starts here, below text that is not JSON; remove that text")}, 0
		}
		for _, separator := range ",;\t|" {
			cells, _ := newCSVReader(strings.NewReader(row), separator).Read() // a title need not be CSV
			h := header{line: line, separator: separator, names: plainNames(cells)}
			missing := l.missingFrom(h.names)
			if len(missing) == 0 {
				if h.keys, err = keysByName(h.names); err != nil {
					return h, &LineError{line, err}
				}
				return h, nil
			}
			if len(missing) < fewest {
				likeliest, fewest = &LineError{line, fmt.Errorf("the header has no column named %s; %s", strings.Join(missing, " or "), hint)}, len(missing)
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

func readCSV(text *bufio.Reader, l *layout, yield func(record) error) error {
	h, err := findHeader(text, l)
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
	rec := record{line: line, values: make(map[string]json.RawMessage, len(h.names)), keys: h.keys, csv: true}
	for i := range max(len(cells), len(h.names)) {
		var cell string
		if i < len(cells) {
			cell = cells[i]
		}
		switch {
		case i < len(h.names) && h.names[i] != "":
			rec.values[h.names[i]], _ = json.Marshal(cell) // a string always encodes
		case i == 0: // some tools number the rows there
			rec.label = cell
		case cell != "":
			return rec, fmt.Errorf("its cell %d, %.40q, has no header; if a cell holds a %q, put it in quotes", i+1, cell, h.separator)
		}
	}
	return rec, nil
}
