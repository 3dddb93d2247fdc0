package control

import (
	"bytes"
	"context"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"
)

const (
	formatCSV    = "csv"
	maxTableRows = 200_000
)

// Formatted lets a caller choose CSV. It is exported for the same reason as [Paging].
type Formatted struct {
	Format string `query:"format" enum:"json,csv" default:"json" doc:"csv has every row, whatever the limit."`
}

// registerTable adds a call that answers with a Body in JSON, or with CSV.
func registerTable[Body, In any](s *server, op operation, handle func(context.Context, *In) (*document, error)) {
	register(s, op, handle)
	spec := s.api.OpenAPI()
	spec.Paths[strings.TrimPrefix(op.pattern, "GET ")].Get.Responses["200"].Content = map[string]*huma.MediaType{
		"application/json": {Schema: spec.Components.Schemas.Schema(reflect.TypeFor[Body](), true, "")},
		"text/csv":         {Schema: &huma.Schema{Type: huma.TypeString}},
	}
}

// tableOf answers with what a listing returned. A CSV is whole or refused.
func tableOf[Row any](f Formatted) func(rows []Row, next string, err error) (*document, error) {
	return func(rows []Row, next string, err error) (*document, error) {
		switch {
		case err != nil:
			return nil, err
		case f.Format != formatCSV:
			return jsonDocument(page[Row]{append([]Row{}, rows...), next})
		case next != "":
			return nil, badField("format", fmt.Sprintf("a CSV has at most %d rows; ask for fewer days, or page through JSON", maxTableRows))
		default:
			return csvDocument(rows)
		}
	}
}

func jsonDocument[Body any](value Body) (*document, error) {
	body, err := json.Marshal(value)
	return &document{"application/json", append(body, '\n')}, err
}

// csvDocument has a column for each JSON field, so the two cannot drift apart.
func csvDocument[Row any](rows []Row) (*document, error) {
	heading, _ := columns("", reflect.ValueOf(*new(Row)))
	records := [][]string{heading}
	for _, row := range rows {
		_, cells := columns("", reflect.ValueOf(row))
		records = append(records, cells)
	}
	var b bytes.Buffer
	err := csv.NewWriter(&b).WriteAll(records)
	return &document{"text/csv; charset=utf-8", b.Bytes()}, err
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
