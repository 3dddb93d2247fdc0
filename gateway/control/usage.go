package control

import (
	"bytes"
	"cmp"
	"context"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"time"
	_ "time/tzdata" // so that tz works where the system has no zone files

	"github.com/danielgtaylor/huma/v2"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// catchUpPatience is how long a usage query waits for this node's own latest
// events, before it answers without them.
const catchUpPatience = 500 * time.Millisecond

type usageInput struct {
	Org     string `query:"org" maxLength:"128" doc:"All orgs by default."`
	Meter   string `query:"meter" maxLength:"64" doc:"All meters by default."`
	From    string `query:"from" doc:"Inclusive: an RFC 3339 time, or a date in tz. By default the start of the month."`
	To      string `query:"to" doc:"Exclusive. By default the end of the current month."`
	Window  string `query:"window" enum:"minute,hour,day,week,month" doc:"One row for the whole range by default."`
	GroupBy string `query:"group_by" enum:"org,meter,route,key,status"`
	Zone    string `query:"tz" default:"UTC" maxLength:"64" doc:"An IANA time zone, for dates and windows."`
	Format  string `query:"format" enum:"json,csv" default:"json"`
}

// A document is a body in a format that the caller chose.
type document struct {
	ContentType string `header:"Content-Type"`
	Body        []byte
}

func (s *server) addUsageRoutes() {
	register(s, operation{id: "get-usage", pattern: "GET /v1/usage", needs: seeBilling, summary: "Add up usage from the ledger"}, s.usage)
	spec := s.api.OpenAPI()
	spec.Paths["/v1/usage"].Get.Responses["200"].Content = map[string]*huma.MediaType{
		"application/json": {Schema: spec.Components.Schemas.Schema(reflect.TypeFor[rollup.UsageReport](), true, "")},
		"text/csv":         {Schema: &huma.Schema{Type: huma.TypeString}},
	}
}

func (s *server) usage(ctx context.Context, in *usageInput) (*document, error) {
	q, err := in.query(s.Now())
	if err != nil {
		return nil, err
	}
	s.Shipper.CatchUp(ctx, catchUpPatience)
	report, err := rollup.Usage(ctx, s.Ledger, q)
	if err == nil && report.Total == 0 {
		err = s.checkNames(ctx, in)
	}
	if err != nil {
		return nil, err
	}
	if in.Format == "csv" {
		body, err := usageCSV(report)
		return &document{"text/csv; charset=utf-8", body}, err
	}
	body, err := json.Marshal(report)
	return &document{"application/json", append(body, '\n')}, err
}

// checkNames keeps a misspelt name from reading as no usage. It is asked only
// about an empty answer, so a meter that has left the catalog keeps its history.
func (s *server) checkNames(ctx context.Context, in *usageInput) error {
	if cat := s.Engine.Catalog(); in.Meter != "" && cat.Meter(in.Meter) == nil {
		var names []string
		for _, m := range cat.Meters {
			names = append(names, m.Name)
		}
		return badField("meter", fmt.Sprintf("%q is not in the catalog; %s", in.Meter, catalog.Suggest(in.Meter, names)))
	}
	if in.Org == "" {
		return nil
	}
	_, err := s.Engine.Account(ctx, in.Org)
	return err
}

func (in *usageInput) query(now time.Time) (rollup.UsageQuery, error) {
	q := rollup.UsageQuery{Org: in.Org, Meter: in.Meter, Window: rollup.Window(in.Window), GroupBy: rollup.Dimension(in.GroupBy)}
	var err error
	if q.Zone, err = time.LoadLocation(in.Zone); err != nil || in.Zone == "Local" {
		return q, badField("tz", fmt.Sprintf("%q is not an IANA time zone; write one like Asia/Tokyo", in.Zone))
	}
	monthOf := func(t time.Time, ahead time.Month) string {
		year, month, _ := t.In(q.Zone).Date()
		return time.Date(year, month+ahead, 1, 0, 0, 0, 0, time.UTC).Format(time.DateOnly)
	}
	if q.To, err = parseInstant("to", cmp.Or(in.To, monthOf(now, 1)), q.Zone); err != nil {
		return q, err
	}
	q.From, err = parseInstant("from", cmp.Or(in.From, monthOf(q.To.Add(-1), 0)), q.Zone)
	return q, err
}

func parseInstant(field, text string, zone *time.Location) (time.Time, error) {
	if date, err := time.Parse(time.DateOnly, text); err == nil {
		return rollup.StartOfDay(date.Year(), date.Month(), date.Day(), zone), nil
	}
	// An offset's + arrives as a space unless it was escaped.
	t, err := time.Parse(time.RFC3339, strings.ReplaceAll(text, " ", "+"))
	if err != nil {
		return t, badField(field, fmt.Sprintf("%.64q is not a time; write 2026-06-01 or 2026-06-01T00:00:00Z", text))
	}
	return t, nil
}

func usageCSV(report rollup.UsageReport) ([]byte, error) {
	records := [][]string{{"start", "group", "value"}}
	for _, row := range report.Rows {
		records = append(records, []string{row.Start.Format(time.RFC3339Nano), asText(row.Group), strconv.FormatInt(row.Value, 10)})
	}
	var b bytes.Buffer
	err := csv.NewWriter(&b).WriteAll(records)
	return b.Bytes(), err
}

// asText keeps a spreadsheet from running a cell as a formula.
func asText(cell string) string {
	if cell != "" && strings.ContainsRune("=+-@\t\r", rune(cell[0])) {
		return "'" + cell
	}
	return cell
}
