package main

import (
	"context"
	"fmt"
)

// measureConsume loads POST /v1/consume, each call with its own idempotency
// key. A turn's served is the receipts that Redis holds.
func (b benchmark) measureConsume(ctx context.Context, w workload) (result, error) {
	r := result{system: "consume"}
	for range b.rounds {
		var t turn
		if err := b.onRig(func(rig *rig) (err error) {
			t, err = rig.takeConsumeTurn(ctx, w)
			return err
		}); err != nil {
			return r, fmt.Errorf("consume: %w", err)
		}
		r.turns = append(r.turns, t)
	}
	return r, nil
}

func (r *rig) takeConsumeTurn(ctx context.Context, w workload) (t turn, err error) {
	orgs := w.orgNames()[:1]
	g, err := startTollgate(ctx, r, "127.0.0.1:1", orgs)
	if err != nil {
		return t, err
	}
	script, err := render(r.dir, struct{ Org string }{orgs[0]}, "consume.lua", "wrk.lua")
	if err != nil {
		return t, err
	}
	calls := target{script, "http://" + g.control.addr + "/v1/consume", []string{g.control.token}}
	served := func(ctx context.Context) (int64, error) {
		return g.redis.Eval(ctx, `return #redis.call('KEYS', '*:receipt:*')`, nil).Int64()
	}
	return r.measure(ctx, g, w, calls, served)
}
