package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"unicode/utf8"

	"github.com/danielgtaylor/huma/v2"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
)

const (
	maxIngestBytes = 4 << 20
	maxBatchEvents = 10_000
	// Only so many bodies are held at once that may be larger than other calls'.
	maxLargeIngests = 16
)

type ingestInput struct {
	Backfill bool `query:"backfill" doc:"Remember these events' ids for good, and not just for 35 days."`
	DryRun   bool `query:"dry_run" doc:"Check the events, and count nothing."`

	call huma.Context
}

type ingestOutcome struct {
	meter.Ingested
	Zero    int    `json:"zero,omitempty" doc:"Events with a quantity of 0. They are checked and left out, and their ids stay free."`
	Warning string `json:"warning,omitempty" doc:"Names a number that was not read, in an event that counts as 1 for lack of a quantity."`
}

// Resolve keeps the call, since the headers decide how its body is to be read.
func (in *ingestInput) Resolve(call huma.Context) []error {
	in.call = call
	return nil
}

func (s *server) addIngestRoutes() {
	register(s, operation{
		id: "ingest-events", pattern: "POST /v1/events", needs: changeOrg, summary: "Count usage that has happened, sent as CloudEvents",
		takes: formats{structuredType: reflect.TypeFor[cloudEvent](), batchType: reflect.TypeFor[[]cloudEvent](), jsonType: anyObject},
	}, s.ingest)
	s.api.OpenAPI().Paths["/v1/events"].Post.RequestBody.Description = fmt.Sprintf(
		"Up to %d events in %d bytes. In binary mode the body is data, and the attributes are ce- headers.", maxBatchEvents, maxIngestBytes)
}

func (s *server) ingest(ctx context.Context, in *ingestInput) (*reply[ingestOutcome], error) {
	if length, err := strconv.Atoi(in.call.Header("Content-Length")); err != nil || length > maxBodyBytes {
		if s.largeIngests.Acquire(ctx, 1) != nil {
			return nil, problem.New(http.StatusServiceUnavailable, "overloaded", "Too many large batches are arriving at once. Send this one again.")
		}
		defer s.largeIngests.Release(1)
	}
	body, err := io.ReadAll(io.LimitReader(in.call.BodyReader(), maxIngestBytes+1))
	switch {
	case err != nil:
		return nil, badField("body", "it broke off: "+err.Error())
	case len(body) > maxIngestBytes:
		return nil, tooLarge(fmt.Sprintf("%d bytes", maxIngestBytes))
	case !utf8.Valid(body): // decoding would make different ids alike
		return nil, badField("body", "send JSON in UTF-8, uncompressed")
	}
	b, err := readCloudEvents(in.call.Header, body)
	var outcome ingestOutcome
	if err == nil {
		outcome, err = s.count(ctx, b.occurrences, meter.IngestOptions{Backfill: in.Backfill, DryRun: in.DryRun})
	}
	if bad, ok := errors.AsType[*meter.OccurrenceError](err); ok {
		p := problem.New(http.StatusBadRequest, invalidRequest, fmt.Sprintf("events[%d]%s: %s", bad.Index, attributePath(bad.Field), bad.Reason))
		p.Index = &bad.Index
		return nil, p
	}
	if outcome.Warning = b.unread.warning(); err == nil && outcome.Warning != "" && !in.DryRun {
		// Few senders read a 200, so the operator hears of it too, once for each meter.
		u := &b.occurrences[b.unread.first]
		if _, warned := s.warnedMeters.LoadOrStore(u.Meter, true); !warned {
			s.Log.Warn("events that have a number and no data.quantity count as 1 each", "meter", u.Meter, "source", u.Source, "unread", b.unread.names())
		}
	}
	return &reply[ingestOutcome]{outcome}, err
}

// count leaves out the events of no usage, once they are checked like the others.
func (s *server) count(ctx context.Context, all []meter.Occurrence, options meter.IngestOptions) (outcome ingestOutcome, err error) {
	isZero := func(u meter.Occurrence) bool { return u.Quantity == 0 }
	if !slices.ContainsFunc(all, isZero) {
		outcome.Ingested, err = s.Engine.Ingest(ctx, all, options)
		return outcome, err
	}
	var used []meter.Occurrence
	var indexes []int // of used, in all
	checked := slices.Clone(all)
	for i, u := range all {
		if isZero(u) {
			checked[i].Quantity = 1
		} else {
			used, indexes = append(used, u), append(indexes, i)
		}
	}
	if _, err := s.Engine.Ingest(ctx, checked, meter.IngestOptions{DryRun: true}); err != nil {
		return outcome, err
	}
	outcome.Zero = len(all) - len(used)
	outcome.Ingested, err = s.Engine.Ingest(ctx, used, options)
	if bad, ok := errors.AsType[*meter.OccurrenceError](err); ok { // the catalog or an org has just changed
		bad.Index = indexes[bad.Index]
	}
	return outcome, err
}

// attributePath gives one of the engine's fields the name that it has in a CloudEvent.
func attributePath(field string) string {
	if field == "" {
		return ""
	}
	return "." + cmp.Or(map[string]string{"org": "subject", "meter": "type", "quantity": "data.quantity"}[field], field)
}

func tooLarge(limit string) error {
	return problem.New(http.StatusRequestEntityTooLarge, "body_too_large", "body: it is over the limit of "+limit+"; send smaller batches")
}
