package finance

import (
	"context"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	day      = 24 * time.Hour
	scanPage = 500
)

func startOfDay(t time.Time) time.Time { return t.UTC().Truncate(day) }

// stamp begins the id of each dated document, so that ids sort by time and a
// date is a bound on them.
func stamp(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05") }

// datedRef is in the scope that orgs share, where a range of dates is one read.
func datedRef(kind string, at time.Time, id string) meter.Ref {
	return meter.Ref{Kind: kind, ID: stamp(at) + " " + id}
}

func unix(seconds int64) time.Time {
	if seconds == 0 {
		return time.Time{}
	}
	return time.Unix(seconds, 0).UTC()
}

func within(r rollup.Range, t time.Time) bool { return !t.Before(r.From) && t.Before(r.To) }

// scanDocuments yields those with ids between two bounds, until yield is false.
// An empty bound is none.
func scanDocuments(ctx context.Context, store meter.Store, kind, after, before string, yield func(rollup.Document) bool) error {
	for {
		docs, err := store.List(ctx, meter.ListQuery{Kind: kind, After: after, Limit: scanPage})
		for _, doc := range docs {
			if after = doc.ID; (before != "" && doc.ID >= before) || !yield(doc) {
				return nil
			}
		}
		if err != nil || len(docs) < scanPage {
			return err
		}
	}
}

func scan[T any](ctx context.Context, store meter.Store, kind, after, before string, yield func(id string, value T) bool) (err error) {
	readErr := scanDocuments(ctx, store, kind, after, before, func(doc rollup.Document) bool {
		var v meter.Versioned[T]
		v, err = meter.Decode[T](doc)
		return err == nil && yield(doc.ID, v.Value)
	})
	return errors.Join(readErr, err)
}

// each visits the dated documents of a range, oldest first.
func each[T any](ctx context.Context, store meter.Store, kind string, r rollup.Range, visit func(T)) error {
	return scan(ctx, store, kind, stamp(r.From), stamp(r.To), func(_ string, value T) bool {
		visit(value)
		return true
	})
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
) (rows []Row, next string, err error) {
	scanErr := scan(ctx, store, kind, after, before, func(id string, value T) bool {
		var more []Row
		if more, err = rowsOf(value); len(more) > 0 && len(rows) >= limit {
			next = after
			return false
		}
		rows, after = append(rows, more...), id
		return err == nil
	})
	return rows, next, errors.Join(scanErr, err)
}
