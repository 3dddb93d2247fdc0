package quantity

import (
	"bytes"
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	maxFound = 8
	maxDepth = 8
)

// numeric is wider than what Parse takes: -2.5, $3 and 12 GB may be meant as amounts too.
var numeric = regexp.MustCompile(`^[+-]?\p{Sc}?(\d+([.,'’ \x{a0}\x{202f}]\d{2,3})*([.,]\d*)?|\.\d+)([eE][+-]?\d+)?( [\pL\p{Sc}]+)?$`)

// Find names the first few numbers among an object's fields, quoted or not, by
// paths such as properties.tokens. A string that holds a JSON object is searched too.
func Find(fields map[string]json.RawMessage) []string {
	var f finder
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		f.search(name, decode(fields[name]), 1)
	}
	return f.paths
}

func decode(text []byte) (value any) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	_ = decoder.Decode(&value) // what is not JSON holds no number
	return value
}

type finder struct{ paths []string }

func (f *finder) search(path string, value any, depth int) {
	if len(f.paths) == maxFound || depth > maxDepth {
		return
	}
	switch value := value.(type) {
	case json.Number:
		f.paths = append(f.paths, path)
	case string:
		if value = strings.TrimSpace(value); numeric.MatchString(value) {
			f.paths = append(f.paths, path)
		} else if strings.HasPrefix(value, "{") {
			f.search(path, decode([]byte(value)), depth+1)
		}
	case map[string]any:
		for _, name := range slices.Sorted(maps.Keys(value)) {
			f.search(step(path, name), value[name], depth+1)
		}
	case []any:
		for i, item := range value {
			f.search(step(path, strconv.Itoa(i)), item, depth+1)
		}
	}
}

// step keeps a path short, since each of an object's values gets a copy.
func step(path, name string) string {
	const longest = 200
	return strings.ToValidUTF8(path[:min(len(path), longest)], "") + "." + name
}
