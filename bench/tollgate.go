package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"os"
	"path/filepath"

	"github.com/tollgate-gw/tollgate/bench/testbed"
)

type catalogSettings struct {
	API         string
	Rate, Quota int64
}

// control is a node's control API.
type control struct{ addr, token string }

func startTollgate(ctx context.Context, r *rig, api string, orgs []string) (*gateway, error) {
	if _, err := os.Stat(r.binary); err != nil {
		return nil, fmt.Errorf("%w; `make build` makes it, or -tollgate names another", err)
	}
	store, err := r.startRedis()
	if err != nil {
		return nil, err
	}
	_, clickHouse, err := r.launch(r.systemCPU, testbed.StartClickHouse)
	if err != nil {
		return nil, err
	}
	c := &control{token: rand.Text()}
	g := &gateway{checksKeys: true, redis: store, control: c}
	g.ledger = func(ctx context.Context) (int64, error) { return c.usage(ctx, orgs) }
	g.pid, g.addr, err = r.launch(r.systemCPU, func(dir, cpu string) (*testbed.Process, string, error) {
		catalog, err := render(dir, catalogSettings{API: api, Rate: ratePerSecond, Quota: monthlyQuota}, "tollgate.yaml")
		if err != nil {
			return nil, "", err
		}
		listen, _, err := testbed.FreeAddr()
		if err != nil {
			return nil, "", err
		}
		if c.addr, _, err = testbed.FreeAddr(); err != nil {
			return nil, "", err
		}
		p, err := testbed.Start(testbed.Command{
			Args: []string{
				r.binary, "serve", "--config", catalog, "--listen", listen, "--admin-listen", c.addr,
				"--data-dir", filepath.Join(dir, "data"), "--redis", "redis://" + store.Options().Addr,
				"--clickhouse", "clickhouse://" + clickHouse + "/bench", "--stripe-url", "http://127.0.0.1:1",
			},
			Env: []string{"TOLLGATE_ADMIN_TOKEN=" + c.token, "TOLLGATE_ADMIN_TOKEN_FILE=", "STRIPE_SECRET_KEY=", "STRIPE_SECRET_KEY_FILE="},
			Dir: dir, Addr: listen, CPU: cpu,
		})
		return p, listen, err
	})
	if err != nil {
		return nil, err
	}
	if err := c.awaitReady(ctx); err != nil {
		return nil, err
	}
	for _, org := range orgs {
		key, err := c.enrol(ctx, org)
		if err != nil {
			return nil, err
		}
		g.keys = append(g.keys, key)
	}
	return g, nil
}

func (c *control) call(method, path, body string) call {
	return call{method: method, url: "http://" + c.addr + path, token: c.token, body: body}
}

func (c *control) awaitReady(ctx context.Context) error {
	var notReady error
	if err := poll(ctx, func() (bool, error) {
		_, notReady = c.call(http.MethodGet, "/readyz", "").succeed(ctx)
		return notReady == nil, nil
	}); err != nil {
		return err
	}
	return notReady
}

func (c *control) enrol(ctx context.Context, org string) (key string, err error) {
	if _, err := c.call(http.MethodPut, "/v1/orgs/"+org, `{"plan":"bench"}`).succeed(ctx); err != nil {
		return "", err
	}
	created, err := decode[struct{ Key string }](ctx, c.call(http.MethodPost, "/v1/orgs/"+org+"/keys", `{}`))
	return created.Key, err
}

func (c *control) usage(ctx context.Context, orgs []string) (total int64, err error) {
	for _, org := range orgs {
		usage, err := decode[struct{ Total int64 }](ctx, c.call(http.MethodGet, "/v1/usage?meter=api_requests&org="+org, ""))
		if err != nil {
			return 0, err
		}
		total += usage.Total
	}
	return total, nil
}
