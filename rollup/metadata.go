package rollup

import (
	"encoding/json"
	"strings"
)

const metadataPrefix = "metadata."

// ByMetadata is the dimension of a metadata key. An event without the key has
// the empty value.
func ByMetadata(key string) Dimension { return Dimension(metadataPrefix + key) }

// MetadataKey undoes [ByMetadata].
func (d Dimension) MetadataKey() (key string, ok bool) {
	return strings.CutPrefix(string(d), metadataPrefix)
}

// MetadataValues is for ledgers, so that all read an event's metadata alike: a
// string is its text, a number or boolean is as it was written, and anything
// else is left out.
func MetadataValues(metadata string) map[string]string {
	var raw map[string]json.RawMessage
	if metadata == "" || json.Unmarshal([]byte(metadata), &raw) != nil {
		return nil
	}
	values := make(map[string]string, len(raw))
	for key, value := range raw {
		var text string
		if json.Unmarshal(value, &text) == nil {
			values[key] = text
		} else if value[0] != '{' && value[0] != '[' {
			values[key] = string(value)
		}
	}
	return values
}
