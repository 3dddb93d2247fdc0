package control

import (
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
)

const maxTableRows = 200_000

// tableOf answers with what a listing returned. A CSV is whole or refused.
func tableOf[Row any](f input.Formatted) func(rows []Row, next string, err error) (*document, error) {
	return func(rows []Row, next string, err error) (*document, error) {
		switch {
		case err != nil:
			return nil, err
		case f.Format != formatCSV:
			return jsonDocument(page[Row]{append([]Row{}, rows...), next})
		case next != "":
			return nil, badField("format", fmt.Sprintf("a CSV has at most %d rows; ask for fewer days, or page through JSON", maxTableRows))
		default:
			return csvDocument(recordsOf(rows))
		}
	}
}

// recordsOf has a column for each JSON field, so the two cannot drift apart.
func recordsOf[Row any](rows []Row) [][]string {
	heading, _ := columns("", reflect.ValueOf(*new(Row)))
	records := [][]string{heading}
	for _, row := range rows {
		_, cells := columns("", reflect.ValueOf(row))
		records = append(records, cells)
	}
	return records
}

// A refund's amount must stay a number that a spreadsheet can add up.
var negativeNumber = regexp.MustCompile(`^-\d+(\.\d+)?$`)

func columns(name string, v reflect.Value) (names, cells []string) {
	var cell string
	switch t, isTime := reflect.TypeAssert[time.Time](v); {
	case isTime && t.IsZero():
	case isTime:
		cell = t.UTC().Format(time.RFC3339)
	case v.Kind() == reflect.Struct:
		for field, value := range v.Fields() {
			key, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			moreNames, moreCells := columns(strings.TrimPrefix(name+"."+key, "."), value)
			names, cells = append(names, moreNames...), append(cells, moreCells...)
		}
		return names, cells
	default:
		if cell = fmt.Sprint(v); !negativeNumber.MatchString(cell) {
			cell = asText(cell)
		}
	}
	return []string{name}, []string{cell}
}
