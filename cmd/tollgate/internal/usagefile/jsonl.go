package usagefile

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
)

func readJSONLines(text *bufio.Reader, yield func(record) error) error {
	for line := 1; ; line++ {
		row, err := text.ReadString('\n')
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if row = trim(row); row == "" {
			continue
		}
		rec, err := jsonRecord(row, line)
		if err != nil {
			return &LineError{line, err}
		}
		if err := yield(rec); err != nil {
			return err
		}
	}
}

// jsonRecord reads a flat object, or a CloudEvent.
func jsonRecord(row string, line int) (record, error) {
	rec := record{line, map[string]string{}, map[string]json.RawMessage{}}
	var object map[string]json.RawMessage
	if !strings.HasPrefix(row, "{") {
		return rec, errors.New("it is not a JSON object; JSON Lines has one on each line, which jq -c '.[]' makes of an array")
	} else if err := json.Unmarshal([]byte(row), &object); err != nil {
		return rec, fmt.Errorf("it is not one whole JSON object: %w", err)
	}
	if object["data_base64"] != nil {
		return rec, errors.New("it has data_base64; give data as JSON")
	}
	keys := slices.Sorted(maps.Keys(object))
	fields, err := nameFields(plainNames(keys))
	if err != nil {
		return rec, err
	}
	for i, key := range keys {
		switch value := object[key]; {
		case fields[i] == fieldQuantity:
			rec.fields[fieldQuantity] = jsonQuantity(value)
		case fields[i] != "":
			rec.fields[fields[i]] = jsonText(value)
		case object["specversion"] == nil: // a CloudEvent's metadata is in its data
			rec.metadata[key] = value
		}
	}
	return rec, nil
}

// jsonText is a string's text, nothing for null, and anything else as it was written.
func jsonText(value json.RawMessage) (text string) {
	if json.Unmarshal(value, &text) != nil {
		return string(value)
	}
	return trim(text)
}

// jsonQuantity drops a number's fraction of zeros, since in JSON 1.000 is surely 1.
func jsonQuantity(value json.RawMessage) string {
	whole, fraction, split := strings.Cut(string(value), ".")
	switch {
	case value[0] == '"' || !split:
		return jsonText(value)
	case strings.Trim(fraction, "0") == "":
		return whole
	case len(fraction) == 3:
		return string(value) + "0" // or it would pass for a thousands mark
	default:
		return string(value)
	}
}
