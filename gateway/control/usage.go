package control

import (
	"context"
	"fmt"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// catchUpPatience is how long a usage query waits for this node's own latest
// events, before it answers without them.
const catchUpPatience = 500 * time.Millisecond

// usageReport is a [rollup.Report] whose figures are JSON numbers, with every digit.
type usageReport struct {
	Total figure     `json:"total" doc:"The aggregate over the whole range and every group."`
	Rows  []usageRow `json:"rows" nullable:"false"`
}

type usageRow struct {
	Start time.Time `json:"start"`
	Group string    `json:"group"`
	Value figure    `json:"value"`
}

type figure string

func (f figure) MarshalJSON() ([]byte, error)    { return []byte(f), nil }
func (figure) Schema(huma.Registry) *huma.Schema { return &huma.Schema{Type: huma.TypeNumber} }

func (s *server) addUsageRoutes() {
	register(s, operation{id: "get-usage", pattern: "GET /v1/usage", needs: seeBilling, summary: "Add up usage from the ledger", gives: jsonOrCSV[usageReport]()}, s.usage)
}

func (s *server) usage(ctx context.Context, in *usageInput) (*document, error) {
	q, err := in.query(s.Engine.Catalog(), s.Now())
	if err != nil {
		return nil, err
	}
	if q.Measure != rollup.Used && q.Measure != rollup.Levels {
		s.Traffic.Flush()
	}
	s.Shipper.CatchUp(ctx, catchUpPatience)
	figures, err := rollup.Figures(ctx, s.Ledger, q)
	if err == nil && figures.Total.IsZero() {
		err = s.checkNames(ctx, in.Org, in.Meter)
	}
	if err != nil {
		return nil, err
	}
	report := usageReport{figure(figures.Total.String()), make([]usageRow, len(figures.Rows))}
	for i, row := range figures.Rows {
		report.Rows[i] = usageRow{row.Start, row.Group, figure(row.Value.String())}
	}
	if in.Format == formatCSV {
		return csvDocument(report.records())
	}
	return jsonDocument(report)
}

// checkNames keeps a misspelt name from reading as no usage. It is asked only
// about an empty answer, so a meter that has left the catalog keeps its history.
func (s *server) checkNames(ctx context.Context, org, meter string) error {
	if cat := s.Engine.Catalog(); meter != "" && cat.Meter(meter) == nil {
		var names []string
		for _, m := range cat.Meters {
			names = append(names, m.Name)
		}
		return badField("meter", fmt.Sprintf("%q is not in the catalog; %s", meter, catalog.Suggest(meter, names)))
	}
	if org == "" {
		return nil
	}
	_, err := s.Engine.Account(ctx, org)
	return err
}

func (r usageReport) records() [][]string {
	records := [][]string{{"start", "group", "value"}}
	for _, row := range r.Rows {
		records = append(records, []string{row.Start.Format(time.RFC3339Nano), asText(row.Group), string(row.Value)})
	}
	return records
}
