package main

import (
	"context"
	"fmt"
	"net/http"
	"time"
)

// refusalTurn uses up an org's quota, and then measures requests that must all
// be refused for that reason.
func (r *rig) refusalTurn(ctx context.Context) (turn, error) {
	api, g, err := r.startProxy(ctx)
	if err != nil {
		return nil, err
	}
	for range allowance {
		if err := g.expect(ctx, g.keys[0], http.StatusOK); err != nil {
			return nil, err
		}
	}
	generate, err := r.proxyLoad(g)
	if err != nil {
		return nil, err
	}
	t, answered, err := r.measure(ctx, g, func(ctx context.Context, d time.Duration) (load, error) {
		l, err := generate(ctx, d)
		l.BadStatus = l.Requests - l.BadStatus
		return l, err
	})
	if err != nil {
		return t, err
	}
	refused, err := g.control.metric(ctx, `tollgate_requests_refused_total{code="quota_exceeded"}`)
	if err != nil {
		return t, err
	}
	if int64(refused) < answered {
		return t, fmt.Errorf("only %.0f of %d refusals were for the quota", refused, answered)
	}
	return t, g.checkCounts(ctx, api.served, allowance)
}
