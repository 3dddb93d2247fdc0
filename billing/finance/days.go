package finance

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/billing/internal/scan"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	day    = 24 * time.Hour
	lastID = "\xff" // sorts after every id
)

func startOfDay(t time.Time) time.Time { return t.UTC().Truncate(day) }

// stamp begins the id of each dated document, so that ids sort by time and a
// date is a bound on them.
func stamp(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05") }

// datedRef is in the scope that orgs share, where a range of dates is one read.
func datedRef(kind string, at time.Time, id string) meter.Ref {
	return meter.Ref{Kind: kind, ID: stamp(at) + " " + id}
}

func within(r rollup.Range, t time.Time) bool { return !t.Before(r.From) && t.Before(r.To) }

// each visits the dated documents of a range, oldest first.
func each[T any](ctx context.Context, store meter.Store, kind string, r rollup.Range, visit func(T)) error {
	for doc, err := range scan.Documents[T](ctx, store, meter.ListQuery{Kind: kind, After: stamp(r.From)}) {
		if err != nil || doc.Ref.ID >= stamp(r.To) {
			return err
		}
		visit(doc.Value)
	}
	return nil
}

// A Query selects a page of records.
type Query struct {
	Range  rollup.Range
	Org    string // empty for all
	Cursor string
	Limit  int
}

func (q Query) wants(org string) bool { return q.Org == "" || q.Org == org }

// pageOf turns dated documents into rows, oldest first.
func pageOf[T, Row any](ctx context.Context, store meter.Store, kind string, q Query, rowsOf func(T) ([]Row, error)) ([]Row, string, error) {
	return pageBetween(ctx, store, kind, max(stamp(q.Range.From), q.Cursor), stamp(q.Range.To), q.Limit, rowsOf)
}

// pageBetween keeps a document's rows on one page, which can take it past the limit.
func pageBetween[T, Row any](
	ctx context.Context, store meter.Store, kind, after, before string, limit int, rowsOf func(T) ([]Row, error),
) (rows []Row, next string, _ error) {
	for doc, err := range scan.Documents[T](ctx, store, meter.ListQuery{Kind: kind, After: after}) {
		if err != nil || doc.Ref.ID >= before {
			return rows, "", err
		}
		more, err := rowsOf(doc.Value)
		if err != nil || (len(more) > 0 && len(rows) >= limit) {
			return rows, after, err
		}
		rows, after = append(rows, more...), doc.Ref.ID
	}
	return rows, "", nil
}
