package control

import (
	"encoding/json"
	"fmt"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/tollgate-gw/tollgate/meter"
)

const (
	maxMetadataKeys  = 32
	maxMetadataBytes = 2048
)

// metadataText sorts the keys, so that their order does not make a repeat look
// new. Stored receipts hold a digest of this text, so its form must not change.
func metadataText(field string, metadata map[string]json.RawMessage) (string, error) {
	if len(metadata) == 0 {
		return "", nil
	}
	text, err := json.Marshal(metadata)
	if size := unescapedSize(text); err != nil || len(metadata) > maxMetadataKeys || size > maxMetadataBytes {
		return "", &meter.FieldError{Field: field, Reason: fmt.Sprintf(
			"give at most %d keys, in %d bytes; it has %d, in %d", maxMetadataKeys, maxMetadataBytes, len(metadata), size)}
	}
	return string(text), nil
}

// unescapedSize counts each escape in valid JSON as the character that it stands
// for, since encoders differ in what they escape: Go's makes six bytes of &.
func unescapedSize(text []byte) (size int) {
	for i := 0; i < len(text); i++ {
		switch {
		case text[i] != '\\':
			size++
		case text[i+1] != 'u':
			size, i = size+1, i+1
		default:
			code, _ := strconv.ParseUint(string(text[i+2:i+6]), 16, 16) // the encoder has checked it
			if i += 5; utf16.IsSurrogate(rune(code)) {
				size += utf8.UTFMax / 2
			} else {
				size += utf8.RuneLen(rune(code))
			}
		}
	}
	return size
}
