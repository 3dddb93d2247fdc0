package control

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"reflect"
	"strings"
	"unicode/utf8"
)

const (
	formatCSV = "csv"

	jsonType = "application/json"
	csvType  = "text/csv"
	textType = "text/plain"
	inUTF8   = "; charset=utf-8"
)

// formats gives the Go type of a body in each media type that it can have.
type formats map[string]reflect.Type

var (
	anyText   = reflect.TypeFor[string]()
	anyObject = reflect.TypeFor[map[string]json.RawMessage]()
)

func jsonOrCSV[Body any]() formats {
	return formats{jsonType: reflect.TypeFor[Body](), csvType: anyText}
}

// A document is a body in a format that the caller chose.
type document struct {
	ContentType string `header:"Content-Type" hidden:"true"`
	Body        []byte
}

func jsonDocument[Body any](value Body) (*document, error) {
	body, err := json.Marshal(value)
	return &document{jsonType, append(body, '\n')}, err
}

func csvDocument(records [][]string) (*document, error) {
	var b bytes.Buffer
	err := csv.NewWriter(&b).WriteAll(records)
	return &document{csvType + inUTF8, b.Bytes()}, err
}

// asText keeps a spreadsheet from running a cell as a formula.
// Some trim a cell first.
func asText(cell string) string {
	const starts = "=+-@＝＋－＠"
	if first, _ := utf8.DecodeRuneInString(strings.TrimSpace(cell)); strings.ContainsRune(starts, first) || strings.IndexAny(cell, "\t\r\n") == 0 {
		return "'" + cell
	}
	return cell
}
