package usagefile

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
)

func startsWithJSON(text *bufio.Reader) bool {
	start, _ := text.Peek(512) // the reader meets any error again
	start = bytes.Join(bytes.FieldsFunc(start, blank), nil)
	return bytes.HasPrefix(start, []byte("{")) || bytes.HasPrefix(start, []byte("[{")) || string(start) == "[]"
}

// A jsonReader finds the objects of JSON Lines or of an array, however they are
// spread over lines, and keeps only one at a time.
type jsonReader struct {
	text *bufio.Reader
	line int
}

func readJSON(text *bufio.Reader, yield func(record) error) error {
	r := jsonReader{text, 1}
	for arrayLine := 0; ; { // where the array that is open began
		next, _, err := text.ReadRune()
		switch {
		case errors.Is(err, io.EOF) && arrayLine > 0:
			return &LineError{arrayLine, errors.New("its array never ends, so the file may have lost its last part")}
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case next == '\n':
			r.line++
		case next == '[' && arrayLine == 0:
			arrayLine = r.line
		case next == ']' && arrayLine > 0:
			arrayLine = 0
		case next == '{':
			rec, err := r.record()
			if err == nil {
				err = yield(rec)
			}
			if err != nil {
				return err
			}
		case next != ',' && !blank(next):
			return &LineError{r.line, errors.New("it is not a JSON object; give one for each row, on lines of their own or in an array")}
		}
	}
}

// record reads a flat object or a CloudEvent, whose opening brace has been read.
func (r *jsonReader) record() (record, error) {
	rec := record{line: r.line}
	object, err := r.restOfObject()
	if err != nil {
		return rec, err
	}
	if err := json.Unmarshal(object, &rec.values); err != nil {
		return rec, &LineError{rec.line, fmt.Errorf("it is not one whole JSON object: %w", err)}
	}
	if rec.values["data_base64"] != nil {
		return rec, &LineError{rec.line, errors.New("it has data_base64; give data as JSON")}
	}
	keys := slices.Sorted(maps.Keys(rec.values))
	if rec.keys, err = keysByName(keys); err != nil {
		return rec, &LineError{rec.line, err}
	}
	rec.cloudEvent = rec.values["specversion"] != nil
	return rec, nil
}

// restOfObject ends early where the object is plainly broken, and leaves it to the decoder to say how.
func (r *jsonReader) restOfObject() ([]byte, error) {
	object, first := append(make([]byte, 0, 256), '{'), r.line
	for depth, quoted, escaped := 1, false, false; depth > 0; {
		c, err := r.text.ReadByte()
		if errors.Is(err, io.EOF) || (quoted && c == '\n') {
			break
		} else if err != nil {
			return nil, err
		}
		switch object = append(object, c); {
		case len(object) > maxRowBytes:
			return nil, &LineError{first, fmt.Errorf("its object does not end within %d bytes; give one for each row, and close its braces", maxRowBytes)}
		case escaped:
			escaped = false
		case quoted:
			quoted, escaped = c != '"', c == '\\'
		case c == '"':
			quoted = true
		case c == '{':
			depth++
		case c == '}':
			depth--
		case c == '\n':
			r.line++
		}
	}
	return object, nil
}
