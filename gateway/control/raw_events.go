package control

import (
	"context"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"strconv"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	exportPageSize = 10_000
	linesType      = "application/jsonl"
)

type rawEventsInput struct {
	Org    string `query:"org" required:"true" maxLength:"128"`
	Meter  string `query:"meter" maxLength:"64" doc:"All meters by default."`
	From   string `query:"from" doc:"Inclusive: an RFC 3339 time, or a date in tz. By default the start of the month."`
	To     string `query:"to" doc:"Exclusive. By default the end of the current month."`
	Zone   string `query:"tz" default:"UTC" maxLength:"64" doc:"An IANA time zone, for dates."`
	Format string `query:"format" enum:"json,csv,jsonl" default:"json" doc:"json gives a page. csv and jsonl export the whole range, whatever the limit."`
	input.Paging
}

type rawEvent struct {
	ID        string          `json:"id"`
	Time      time.Time       `json:"time"`
	Org       string          `json:"org"`
	Meter     string          `json:"meter"`
	Quantity  int64           `json:"quantity"`
	Route     string          `json:"route"`
	Key       string          `json:"key" doc:"The key's id."`
	Status    int             `json:"status" doc:"The upstream's, or 0 for work outside the proxy."`
	RequestID string          `json:"request_id" doc:"The X-Request-Id, or the idempotency key."`
	Metadata  json.RawMessage `json:"metadata,omitempty"`
}

type rawEventPage struct {
	Items      []rawEvent `json:"items" nullable:"false"`
	NextCursor string     `json:"next_cursor" doc:"Pass it as cursor for the next page. Empty on the last."`
	Complete   bool       `json:"complete" doc:"False if the ledger still lacks some of what this node has recorded."`
}

// An eventFormat writes one page of events.
type eventFormat struct {
	mediaType, heading string
	write              func(io.Writer, rawEventPage) error
}

var eventFormats = map[string]eventFormat{
	"json":  {jsonType, "", func(w io.Writer, p rawEventPage) error { return json.NewEncoder(w).Encode(p) }},
	"jsonl": {linesType, "", writeEventLines},
	"csv":   {csvType + inUTF8, "id,time,org,meter,quantity,route,key,status,request_id,metadata\n", writeEventsCSV},
}

func (s *server) addRawEventRoutes() {
	register(s, operation{
		id: "list-events", pattern: "GET /v1/events", needs: seeBilling, summary: "Page or export an org's raw events",
		gives: formats{jsonType: reflect.TypeFor[rawEventPage](), linesType: anyText, csvType: anyText}, headers: []replyHeader{completeHeader},
	}, s.rawEvents)
}

// rawEvents reads the first page before it answers, so that a fault in the
// question or the ledger still gets its own status.
func (s *server) rawEvents(ctx context.Context, in *rawEventsInput) (*huma.StreamResponse, error) {
	r, _, err := parseRange(in.From, in.To, in.Zone, s.Now())
	if err != nil {
		return nil, err
	}
	q := rollup.EventQuery{Org: in.Org, Meter: in.Meter, From: r.From, To: r.To, Cursor: in.Cursor, Limit: in.Limit}
	format, export := eventFormats[in.Format], in.Format != "json"
	if export {
		q.Limit = exportPageSize
	}
	complete := s.catchUp(ctx)
	events, err := s.nextEvents(ctx, &q)
	if err == nil && len(events) == 0 {
		err = s.checkNames(ctx, in.Org, in.Meter)
	}
	if err != nil {
		return nil, err
	}
	return &huma.StreamResponse{Body: func(call huma.Context) {
		call.SetHeader("Content-Type", format.mediaType)
		if export {
			call.SetHeader("Content-Disposition", `attachment; filename="events.`+in.Format+`"`)
		}
		fmt.Fprint(call.BodyWriter(), format.heading)
		for format.write(call.BodyWriter(), rawEventPage{events, q.Cursor, complete}) == nil {
			if !export || q.Cursor == "" {
				return
			}
			if events, err = s.nextEvents(call.Context(), &q); err != nil {
				s.Log.Warn("an export of events was cut off", "error", err)
				break
			}
		}
		panic(http.ErrAbortHandler) // a broken connection keeps a part from passing for the whole
	}}, nil
}

// nextEvents reads a page, and moves q's cursor past it.
func (s *server) nextEvents(ctx context.Context, q *rollup.EventQuery) ([]rawEvent, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	rows, next, err := s.Ledger.Events(ctx, *q)
	q.Cursor = next
	events := make([]rawEvent, len(rows))
	for i, e := range rows {
		events[i] = rawEvent{e.ID(), e.Time, e.Org, e.Meter, e.Quantity, e.Route, e.Key, e.Status, e.Request, json.RawMessage(e.Metadata)}
	}
	return events, err
}

func writeEventLines(w io.Writer, p rawEventPage) error {
	lines := json.NewEncoder(w)
	for _, e := range p.Items {
		if err := lines.Encode(e); err != nil {
			return err
		}
	}
	return nil
}

func writeEventsCSV(w io.Writer, p rawEventPage) error {
	records := make([][]string, len(p.Items))
	for i, e := range p.Items {
		records[i] = []string{
			e.ID, e.Time.Format(time.RFC3339Nano), asText(e.Org), asText(e.Meter), strconv.FormatInt(e.Quantity, 10),
			asText(e.Route), asText(e.Key), strconv.Itoa(e.Status), asText(e.RequestID), asText(string(e.Metadata)),
		}
	}
	return csv.NewWriter(w).WriteAll(records)
}
