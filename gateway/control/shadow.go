package control

import (
	"cmp"
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/shadow"
)

type shadowInput struct {
	Org  string `query:"org" maxLength:"128" doc:"All orgs by default, and requests without a good key."`
	From string `query:"from" doc:"Inclusive: a date in UTC. By default the start of the month."`
	To   string `query:"to" doc:"Exclusive. By default the end of the current month."`
	Paging
}

func (s *server) addShadowRoutes() {
	register(s, operation{
		id: "list-shadow", pattern: "GET /v1/shadow", summary: "List what shadow routes would have refused, by day", needs: read,
	}, s.shadow)
}

func (s *server) shadow(ctx context.Context, in *shadowInput) (*reply[page[shadow.Tally]], error) {
	q, err := in.query(s.Now())
	if err != nil {
		return nil, err
	}
	if in.Org != "" { // a misspelt org would read as one that is safe to enforce
		if _, err := s.Engine.Account(ctx, in.Org); err != nil {
			return nil, err
		}
	}
	if s.FlushShadow != nil {
		if err := s.FlushShadow(ctx); err != nil {
			return nil, err
		}
	}
	return pageOf(shadow.List(ctx, s.Engine.Documents().Store, q))
}

func (in *shadowInput) query(now time.Time) (q shadow.Query, err error) {
	year, month, _ := now.UTC().Date()
	first := time.Date(year, month, 1, 0, 0, 0, 0, time.UTC)
	q = shadow.Query{Org: in.Org, Cursor: in.Cursor, Limit: in.Limit}
	if q.From, err = time.Parse(time.DateOnly, cmp.Or(in.From, first.Format(time.DateOnly))); err != nil {
		return q, badField("from", "it must be a date, such as 2027-02-01")
	}
	if q.To, err = time.Parse(time.DateOnly, cmp.Or(in.To, first.AddDate(0, 1, 0).Format(time.DateOnly))); err != nil {
		return q, badField("to", "it must be a date, such as 2027-03-01")
	}
	if !q.To.After(q.From) {
		return q, badField("to", "it is exclusive, so it must be after from, which is "+q.From.Format(time.DateOnly))
	}
	return q, nil
}
