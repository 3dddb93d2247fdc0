package usagefile

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A record is a row as its file has it. A CSV cell is a JSON string.
type record struct {
	line   int
	values map[string]json.RawMessage
	keys   map[string]string // of values, by plain name
	label  string            // in a first column that has no header

	csv        bool // so an empty value is no metadata
	cloudEvent bool // so only its data is metadata
}

// plainName lets "Org ID" be org_id.
func plainName(name string) string {
	return strings.ToLower(strings.Join(strings.FieldsFunc(name, blank), "_"))
}

func keysByName(keys []string) (map[string]string, error) {
	byName := make(map[string]string, len(keys))
	for _, key := range keys {
		name := plainName(key)
		if _, twice := byName[name]; twice && name != "" {
			return nil, fmt.Errorf("%q is there twice; rename one", name)
		}
		byName[name] = key
	}
	return byName, nil
}

// take removes the value that has a plain name, or a path such as
// properties.tokens. It is nil if there is none.
func (rec *record) take(path string) json.RawMessage {
	if key, ok := rec.keys[path]; ok {
		value := rec.values[key]
		delete(rec.values, key)
		return value
	}
	if !strings.Contains(path, ".") {
		return nil
	}
	return takeFrom(rec.values, path)
}

func takeFrom(object map[string]json.RawMessage, path string) json.RawMessage {
	for _, key := range slices.Sorted(maps.Keys(object)) {
		value, name := object[key], plainName(key)
		if name == path {
			delete(object, key)
			return value
		}
		var inner map[string]json.RawMessage
		if rest, within := strings.CutPrefix(path, name+"."); within && json.Unmarshal([]byte(jsonText(value)), &inner) == nil {
			if found := takeFrom(inner, rest); found != nil {
				if object[key], _ = json.Marshal(inner); len(inner) == 0 { // it was JSON, so it encodes
					delete(object, key)
				}
				return found
			}
		}
	}
	return nil
}

// metadata is what has not been taken, and over that the fields of a JSON object.
func (rec *record) metadata(object string) (map[string]json.RawMessage, error) {
	metadata := map[string]json.RawMessage{}
	for key, value := range rec.values {
		if !rec.cloudEvent && (!rec.csv || string(value) != `""`) {
			metadata[key] = value
		}
	}
	var more map[string]json.RawMessage
	if object != "" && json.Unmarshal([]byte(object), &more) != nil {
		return nil, fmt.Errorf("the metadata %.40q is not a JSON object", object)
	}
	maps.Copy(metadata, more)
	return metadata, nil
}

// jsonText is a string's text, nothing for null, and anything else as it was written.
func jsonText(value json.RawMessage) (text string) {
	if len(value) == 0 || json.Unmarshal(value, &text) != nil {
		return string(value)
	}
	return trim(text)
}
