// Package shadow keeps count of the requests that shadow routes let through
// and would otherwise have refused.
package shadow

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
)

const kind = "shadow"

// OtherOrgs stands for the orgs that found no room for a row of their own. No
// org can have it as its id.
const OtherOrgs = "*"

// A Tally is one day's would-be refusals of one org, on one route, for one cause.
type Tally struct {
	Day   string `json:"day" doc:"A date in UTC."`
	Org   string `json:"org" doc:"Empty when the key was not good. * sums the orgs that found no room for a row of their own."`
	Route string `json:"route"`
	Code  string `json:"code"`
	Count int64  `json:"count"`
}

// A row is a stored Tally. It holds each run's running total beside their sum,
// so a write that is repeated after a lost reply changes nothing.
type row struct {
	Tally
	Runs map[string]int64 `json:"runs"`
}

// id sorts by day and then by org, as no org's id has a space or anything below it.
func (t Tally) id() string {
	// A route can be longer than a cursor may be, so a digest stands for it.
	return strings.Join([]string{t.Day, t.Org, t.Code, digest(t.Route)}, " ")
}

// A Query selects the days from From up to, but not including, To.
type Query struct {
	Org      string // empty for all
	From, To time.Time
	Cursor   string
	Limit    int
}

// List returns a page of every node's tallies, oldest day first. next is the
// Cursor of the following page, or empty on the last.
func List(ctx context.Context, store meter.Store, q Query) (tallies []Tally, next string, err error) {
	after, end := max(q.Cursor, q.From.Format(time.DateOnly)), q.To.Format(time.DateOnly)
	for {
		rows, more, err := meter.Page[row](ctx, store, meter.ListQuery{Kind: kind, After: after, Limit: q.Limit + 1})
		if err != nil {
			return nil, "", err
		}
		for _, r := range rows {
			switch {
			case r.Day >= end:
				return tallies, "", nil
			case q.Org != "" && r.Org != q.Org:
			case len(tallies) == q.Limit:
				return tallies, tallies[q.Limit-1].id(), nil
			default:
				tallies = append(tallies, r.Tally)
			}
		}
		if more == "" {
			return tallies, "", nil
		}
		after = q.resumeAfter(rows[len(rows)-1].Tally)
	}
}

// resumeAfter jumps over other orgs' rows, so a day costs a few reads however
// many orgs it has.
func (q Query) resumeAfter(last Tally) string {
	switch {
	case q.Org == "" || last.Org == q.Org:
		return last.id()
	case last.Org < q.Org:
		return last.Day + " " + q.Org + " "
	default:
		return last.Day + "~"
	}
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:8])
}
