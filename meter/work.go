package meter

import (
	"context"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/once"
)

// Work that does not pass the proxy.
type (
	// An Ask is work that the business's app does by itself.
	Ask = answer.Ask
	// A Verdict answers an Ask.
	Verdict = answer.Verdict
	// A HeldItem is work that waits for room under a limit.
	HeldItem = once.HeldItem
	// An Occurrence is usage that has already happened.
	Occurrence = once.Occurrence
	// An OccurrenceError names the one that a batch was refused for.
	OccurrenceError = once.OccurrenceError
	// IngestOptions apply to a whole batch.
	IngestOptions = once.IngestOptions
	// Ingested says what became of a batch.
	Ingested = once.Ingested
	// A Mark asks a store whether an event is new.
	Mark = memo.Mark
)

const (
	// MarkLife is the least time for which a store remembers an event's id.
	MarkLife = memo.MarkLife
	// MaxHeld bounds the items that wait on one meter of one org.
	MaxHeld = once.MaxHeld
)

// Why held work cannot be cancelled.
var (
	ErrUnknownHeld = once.ErrUnknownHeld
	ErrReleased    = once.ErrReleased
)

// Check says what Consume would answer, and changes nothing.
func (e *Engine) Check(ctx context.Context, ask Ask) (Verdict, error) {
	switch meter, err := once.MeterOf(e.Catalog(), ask); {
	case err != nil:
		return Verdict{}, err
	case meter.Kind == catalog.Gauge:
		return e.gauges.Check(ctx, ask)
	default:
		return e.work.Check(ctx, ask, meter)
	}
}

// Consume takes units of a counter or a gauge if the org has room for them all.
// A counter's come from the same leases as proxied requests'.
func (e *Engine) Consume(ctx context.Context, ask Ask) (Verdict, error) {
	switch meter, err := once.MeterOf(e.Catalog(), ask); {
	case err != nil:
		return Verdict{}, err
	case meter.Kind == catalog.Gauge:
		return e.gauges.Consume(ctx, ask)
	default:
		return e.work.Consume(ctx, ask, meter)
	}
}

// Ingest counts each occurrence that is new, whatever the org's quota, and
// returns once they are on disk. After an [*OccurrenceError] none is counted.
// After any other error some may be, now or later, and it is safe to send all again.
func (e *Engine) Ingest(ctx context.Context, all []Occurrence, options IngestOptions) (Ingested, error) {
	return e.work.Ingest(ctx, all, options)
}

// Held lists the work that waits, by meter and then in order. An empty meter stands for all.
func (e *Engine) Held(ctx context.Context, org, meter, cursor string, limit int) (items []HeldItem, next string, err error) {
	return e.work.Held(ctx, org, meter, cursor, limit)
}

// CancelHeld takes an item out of its queue, uncharged.
func (e *Engine) CancelHeld(ctx context.Context, by Origin, org, id string) error {
	return e.work.CancelHeld(ctx, by, org, id)
}
