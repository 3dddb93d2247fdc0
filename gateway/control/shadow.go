package control

import (
	"context"

	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
	"github.com/tollgate-gw/tollgate/gateway/internal/shadow"
)

type shadowInput struct {
	Org string `query:"org" maxLength:"128" doc:"All orgs by default, and requests without a good key."`
	input.Days
	input.Paging
}

func (s *server) addShadowRoutes() {
	register(s, operation{
		id: "list-shadow", pattern: "GET /v1/shadow", summary: "List what shadow routes would have refused, by day", needs: read,
	}, s.shadow)
}

func (s *server) shadow(ctx context.Context, in *shadowInput) (*reply[page[shadow.Tally]], error) {
	days, err := parseDays(in.Days, s.Now())
	if err != nil {
		return nil, err
	}
	if err := s.checkNames(ctx, in.Org, ""); err != nil { // a misspelt org would read as one that is safe to enforce
		return nil, err
	}
	if s.FlushShadow != nil {
		if err := s.FlushShadow(ctx); err != nil {
			return nil, err
		}
	}
	q := shadow.Query{Org: in.Org, From: days.From, To: days.To, Cursor: in.Cursor, Limit: in.Limit}
	return pageOf(shadow.List(ctx, s.Engine.Documents().Store, q))
}
