package control

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

var mixedMetersHeader = replyHeader{"X-Tollgate-Mixed-Meters", "The meters whose usage is taken together, with commas between, if there are several."}

// usageReport is a [rollup.Report] whose figures are JSON numbers, with every digit.
type usageReport struct {
	Total figure     `json:"total" doc:"The aggregate over the whole range and every group."`
	Rows  []usageRow `json:"rows" nullable:"false"`

	Complete    bool     `json:"complete" doc:"False if the ledger still lacks some of what this node has recorded, so that figures may be low."`
	MixedMeters []string `json:"mixed_meters,omitempty" nullable:"false" doc:"The meters whose usage is taken together, if no meter was named and there are several."`
	Warning     string   `json:"warning,omitempty" doc:"What complete and mixed_meters say, for people."`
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
	register(s, operation{
		id: "get-usage", pattern: "GET /v1/usage", needs: seeBilling, summary: "Add up usage from the ledger",
		gives: jsonOrCSV[usageReport](), headers: []replyHeader{completeHeader, mixedMetersHeader},
	}, s.usage)
}

func (s *server) usage(ctx context.Context, in *usageInput) (*document, error) {
	q, err := in.query(s.Engine.Catalog(), s.Now())
	if err != nil {
		return nil, err
	}
	if q.Measure != rollup.Used && q.Measure != rollup.Levels {
		s.Traffic.Flush()
	}
	complete := s.catchUp(ctx)
	figures, err := rollup.Figures(ctx, s.Ledger, q)
	if err == nil && figures.Total.IsZero() {
		err = s.checkNames(ctx, in.Org, in.Meter)
	}
	if err != nil {
		return nil, err
	}
	report := usageReport{Total: figure(figures.Total.String()), Rows: make([]usageRow, len(figures.Rows)), Complete: complete}
	if report.MixedMeters, err = s.mixedMeters(ctx, q); err != nil {
		return nil, err
	} else if report.MixedMeters != nil {
		mixedMetersHeader.set(ctx, strings.Join(report.MixedMeters, ","))
	}
	report.Warning = report.warning()
	for i, row := range figures.Rows {
		report.Rows[i] = usageRow{row.Start, row.Group, figure(row.Value.String())}
	}
	if in.Format == formatCSV {
		return csvDocument(report.records())
	}
	return jsonDocument(report)
}

// mixedMeters lists the meters behind the answer to q, if there are several.
func (s *server) mixedMeters(ctx context.Context, q rollup.UsageQuery) (meters []string, err error) {
	if q.Measure != rollup.Used || q.Meter != "" {
		return nil, nil
	}
	byMeter, err := rollup.Usage(ctx, s.Ledger, rollup.UsageQuery{Range: q.Range, Org: q.Org, Filters: q.Filters, GroupBy: rollup.ByMeter})
	if len(byMeter.Rows) > 1 {
		for _, row := range byMeter.Rows {
			meters = append(meters, row.Group)
		}
	}
	return meters, err
}

func (r usageReport) warning() string {
	var sentences []string
	if !r.Complete {
		sentences = append(sentences, "The ledger still lacks some of what this node has recorded, so figures may be low; ask again later.")
	}
	if r.MixedMeters != nil {
		sentences = append(sentences, fmt.Sprintf("The total takes different meters together: %s. Name one with meter=.", strings.Join(r.MixedMeters, ", ")))
	}
	return strings.Join(sentences, " ")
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
