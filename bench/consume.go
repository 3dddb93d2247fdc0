package main

import "context"

// consumeTurn loads POST /v1/consume. What was served is the receipts that Redis holds.
func (r *rig) consumeTurn(ctx context.Context) (turn, error) {
	g, err := r.startTollgate(ctx, "127.0.0.1:1")
	if err != nil {
		return nil, err
	}
	script, err := render(r.dir, struct{ Org string }{orgName(0)}, "consume.lua", "wrk.lua")
	if err != nil {
		return nil, err
	}
	generate, err := r.wrk(script, "http://"+g.control.addr+"/v1/consume", []string{g.control.token})
	if err != nil {
		return nil, err
	}
	t, answered, err := r.measure(ctx, g, generate)
	if err != nil {
		return t, err
	}
	return t, g.checkCounts(ctx, func(ctx context.Context) (int64, error) {
		return g.redis.Eval(ctx, `return #redis.call('KEYS', '*:receipt:*')`, nil).Int64()
	}, answered)
}
