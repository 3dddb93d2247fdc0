package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"reflect"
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

func (s *server) ingest(ctx context.Context, in *ingestInput) (*reply[meter.Ingested], error) {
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
	occurrences, err := readCloudEvents(in.call.Header, body)
	var outcome meter.Ingested
	if err == nil {
		outcome, err = s.Engine.Ingest(ctx, occurrences, meter.IngestOptions{Backfill: in.Backfill, DryRun: in.DryRun})
	}
	if bad, ok := errors.AsType[*meter.OccurrenceError](err); ok {
		p := problem.New(http.StatusBadRequest, invalidRequest, fmt.Sprintf("events[%d]%s: %s", bad.Index, attributePath(bad.Field), bad.Reason))
		p.Index = &bad.Index
		return nil, p
	}
	return &reply[meter.Ingested]{outcome}, err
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
