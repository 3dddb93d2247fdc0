package clickhouse

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/tollgate-gw/tollgate/rollup"
)

// Write stores a batch, raw events first, so that a total never counts an
// event that cannot be looked up.
func (l *Ledger) Write(ctx context.Context, b *rollup.Batch) error {
	for _, events := range byYear(b.Events, func(e *rollup.EventRow) int64 { return e.Time.Unix() }) {
		if err := l.insertEvents(ctx, b.Segment, events); err != nil {
			return err
		}
	}
	for _, rollups := range byYear(b.Rollups, func(r *rollup.Rollup) int64 { return r.Start }) {
		if err := l.insertRollups(ctx, rollups); err != nil {
			return err
		}
	}
	if err := l.insertTallies(ctx, b); err != nil {
		return err
	}
	return l.insertDocuments(ctx, b)
}

// byYear splits a backfill, since one insert may touch only 100 partitions.
func byYear[Row any](rows []Row, second func(*Row) int64) [][]Row {
	const year = 365 * int64(rollup.Day)
	first, last := int64(math.MaxInt64), int64(0)
	for i := range rows {
		first, last = min(first, second(&rows[i])), max(last, second(&rows[i]))
	}
	if last-first < year {
		return [][]Row{rows}
	}
	years := make([][]Row, (last-first)/year+1)
	for i := range rows {
		this := (second(&rows[i]) - first) / year
		years[this] = append(years[this], rows[i])
	}
	return years
}

func (l *Ledger) insertEvents(ctx context.Context, segment int64, events []rollup.EventRow) error {
	type row = rollup.EventRow
	return insert(ctx, l.conn, "events", events, append(metadataColumns(events),
		col("block", func(e *row) uint32 { return uint32(blockOf(rollup.Raw).Floor(e.Time.Unix())) }),
		col("org", func(e *row) string { return e.Org }),
		col("meter", func(e *row) string { return e.Meter }),
		col("time", func(e *row) time.Time { return e.Time }),
		col("micros", func(e *row) int64 { return e.Time.UnixMicro() }),
		col("quantity", func(e *row) int64 { return e.Quantity }),
		col("route", func(e *row) string { return e.Route }),
		col("key_id", func(e *row) string { return e.Key }),
		col("status", func(e *row) uint16 { return uint16(e.Status) }),
		col("request_id", func(e *row) string { return e.Request }),
		col("metadata", func(e *row) string { return e.Metadata }),
		col("terms_id", func(e *row) int64 { return e.TermsID }),
		col("segment", func(e *row) int64 { return cmp.Or(e.Segment, segment) }),
		col("position", func(e *row) uint32 { return e.Position }),
	)...)
}

// metadataColumns hold what 18.16 has no functions to find in JSON. The
// driver is slow at arrays, so a batch without metadata leaves them to default.
func metadataColumns(events []rollup.EventRow) []column[rollup.EventRow] {
	if !slices.ContainsFunc(events, func(e rollup.EventRow) bool { return e.Metadata != "" }) {
		return nil
	}
	allKeys, allValues := make([][]string, len(events)), make([][]string, len(events))
	parsed := map[string]int{} // most events share their metadata with an earlier one
	for i := range events {
		if first, again := parsed[events[i].Metadata]; again {
			allKeys[i], allValues[i] = allKeys[first], allValues[first]
			continue
		}
		parsed[events[i].Metadata] = i
		for key, value := range rollup.MetadataValues(events[i].Metadata) {
			allKeys[i], allValues[i] = append(allKeys[i], key), append(allValues[i], value)
		}
	}
	ready := func(name string, arrays [][]string) column[rollup.EventRow] {
		return column[rollup.EventRow]{name, func(c driver.BatchColumn, block []rollup.EventRow) error {
			next := arrays[:len(block)]
			arrays = arrays[len(block):]
			return c.Append(next)
		}}
	}
	return []column[rollup.EventRow]{ready("metadata_keys", allKeys), ready("metadata_values", allValues)}
}

func (l *Ledger) insertRollups(ctx context.Context, rollups []rollup.Rollup) error {
	type row = rollup.Rollup
	return insert(ctx, l.conn, "rollups", rollups,
		col("grain", func(r *row) uint32 { return uint32(r.Grain) }),
		col("measure", func(r *row) string { return string(r.Measure) }),
		col("block", func(r *row) uint32 { return uint32(blockOf(r.Grain).Floor(r.Start)) }),
		col("org", func(r *row) string { return r.Org }),
		col("meter", func(r *row) string { return r.Meter }),
		col("start", func(r *row) time.Time { return time.Unix(r.Start, 0) }),
		col("route", func(r *row) string { return r.Route }),
		col("key_id", func(r *row) string { return r.Key }),
		col("status", func(r *row) uint16 { return uint16(r.Status) }),
		col("label", func(r *row) string { return r.Label }),
		col("origin", func(r *row) int64 { return r.Origin }),
		col("events", func(r *row) uint64 { return uint64(r.Events) }),
		col("quantity", func(r *row) int64 { return r.Quantity }),
		col("least", func(r *row) int64 { return r.Min }),
		col("most", func(r *row) int64 { return r.Max }),
		col("latest", func(r *row) int64 { return r.Latest }),
		col("sequence", func(r *row) int64 { return r.Sequence }),
	)
}

func (l *Ledger) insertTallies(ctx context.Context, b *rollup.Batch) error {
	type row = rollup.Tally
	return insert(ctx, l.conn, "tallies", b.Tallies,
		col("org", func(t *row) string { return t.Org }),
		col("meter", func(t *row) string { return t.Meter }),
		col("terms_id", func(t *row) int64 { return t.TermsID }),
		col("revision", func(t *row) int64 { return t.Terms.Revision }),
		col("since_milli", func(t *row) int64 { return t.Terms.SinceMilli }),
		col("counted", func(t *row) string { return t.Terms.Counted }),
		col("bill_as", func(t *row) string { return t.Terms.BillAs }),
		col("allowance", func(t *row) int64 { return t.Terms.Allowance }),
		col("window_name", func(t *row) string { return t.Terms.Window }),
		col("window_start", func(t *row) int64 { return t.Terms.WindowStart }),
		col("period_start", func(t *row) int64 { return t.Terms.PeriodStart }),
		col("has_cap_units", func(t *row) uint8 { return bit(t.Terms.Cap.HasUnits) }),
		col("cap_units", func(t *row) int64 { return t.Terms.Cap.Units }),
		col("cap_amount", func(t *row) string { return t.Terms.Cap.Amount }),
		col("unit_price", func(t *row) string { return t.Terms.Cap.UnitPrice }),
		col("lots", func(t *row) string { return string(t.Terms.Lots) }),
		col("lot", func(t *row) string { return t.Terms.Lot }),
		col("late", func(t *row) uint8 { return bit(t.Terms.Late) }),
		col("segment", func(t *row) int64 { return cmp.Or(t.Segment, b.Segment) }),
		col("events", func(t *row) uint64 { return uint64(t.Events) }),
		col("quantity", func(t *row) int64 { return t.Quantity }),
		col("last", func(t *row) int64 { return t.Last }),
		col("written", func(t *row) int64 { return cmp.Or(t.Written, b.Written.Unix()) }),
	)
}

// bit stands in for Bool, which 18.16 lacks.
func bit(set bool) uint8 {
	if set {
		return 1
	}
	return 0
}

func (l *Ledger) insertDocuments(ctx context.Context, b *rollup.Batch) error {
	type row = rollup.Document
	return insert(ctx, l.conn, "documents", b.Documents,
		col("kind", func(d *row) string { return d.Kind }),
		col("scope", func(d *row) string { return d.Scope }),
		col("id", func(d *row) string { return d.ID }),
		col("version", func(d *row) int64 { return d.Version }),
		col("body", func(d *row) string { return d.Body }),
		col("written", func(*row) time.Time { return b.Written }),
	)
}
