package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/tollgate-gw/tollgate/bench/testbed"
)

// The plans of configs/tollgate.yaml.
const (
	roomyPlan     = "roomy"
	billedPlan    = "billed"
	exhaustedPlan = "exhausted"
)

// allowance is what the last two include.
const allowance = 1

type catalogSettings struct {
	API, StripeMeter       string
	Routes                 int
	Rate, Quota, Allowance int64
}

// startTollgate gives the node the workload's orgs: a few through its API, and
// many from a seed.
func (r *rig) startTollgate(ctx context.Context, api string) (*gateway, error) {
	if r.orgs >= seededFrom {
		s, err := r.seed(ctx)
		if err != nil {
			return nil, fmt.Errorf("seed %d orgs: %w", r.orgs, err)
		}
		g, err := r.startNode(ctx, api, s.dump)
		if err != nil {
			return nil, err
		}
		g.keys = s.keys
		return g, g.control.proveNoRepair(ctx)
	}
	g, err := r.startNode(ctx, api, "")
	if err != nil {
		return nil, err
	}
	for i := range r.orgs {
		org := orgSettings{Plan: r.plan}
		if g.billing != nil {
			org.StripeCustomer = g.billing.addCustomer(orgName(i))
		}
		key, err := g.control.enrol(ctx, orgName(i), org)
		if err != nil {
			return nil, err
		}
		g.keys = append(g.keys, key)
	}
	return g, nil
}

// startNode returns once a node is ready, on stores that have only a dump.
func (r *rig) startNode(ctx context.Context, api, dump string) (g *gateway, err error) {
	if _, err := os.Stat(r.system.binary); err != nil {
		return nil, fmt.Errorf("%w; `make build` makes it, or -tollgate names another", err)
	}
	g = &gateway{checksKeys: true, control: &control{token: rand.Text()}}
	args := []string{r.system.binary, "serve", "--max-connections", fmt.Sprint(max(10_000, 2*r.connections))}
	env, stripe := []string{"TOLLGATE_ADMIN_TOKEN=" + g.control.token}, "127.0.0.1:1"
	if !r.embedded {
		stores, err := r.startStores(ctx, g, dump)
		if err != nil {
			return nil, err
		}
		args = append(args, stores...)
	}
	if r.plan == billedPlan {
		g.billing = newBilling()
		stripe = r.serve(g.billing)
		args, env = append(args, "--report-every", "1s"), append(env, "STRIPE_SECRET_KEY="+stripeKey)
	}
	var began time.Time
	g.pid, g.addr, err = r.launchPart(gatewayMicros, func(dir, cpu string) (*testbed.Process, string, error) {
		catalog, err := render(dir, catalogSettings{api, stripeMeter, r.routes, ratePerSecond, monthlyQuota, allowance}, "tollgate.yaml")
		if err != nil {
			return nil, "", err
		}
		listen, _, err := testbed.FreeAddr()
		if err != nil {
			return nil, "", err
		}
		if g.control.addr, _, err = testbed.FreeAddr(); err != nil {
			return nil, "", err
		}
		args = append(args, "--config", catalog, "--listen", listen, "--admin-listen", g.control.addr,
			"--data-dir", filepath.Join(dir, "data"), "--stripe-url", "http://"+stripe)
		began = time.Now()
		p, err := testbed.Start(testbed.Command{Args: args, Env: env, Dir: dir, Addr: listen, CPU: cpu})
		return p, listen, err
	})
	if err != nil {
		return nil, err
	}
	err = await(ctx, func() error {
		_, err := g.control.call(http.MethodGet, "/readyz", "").succeed(ctx)
		return err
	})
	g.readyAfter = time.Since(began)
	return g, err
}

// startStores returns the flags that lead a node to them.
func (r *rig) startStores(ctx context.Context, g *gateway, dump string) (flags []string, err error) {
	if g.redis, err = r.startRedis(ctx, dump); err != nil {
		return nil, err
	}
	redis := g.redis.Options().Addr
	if r.redisDelay > 0 {
		link, err := listenWithDelay(redis, r.redisDelay)
		if err != nil {
			return nil, err
		}
		redis, r.closers = link.Addr().String(), append(r.closers, link.Close)
	}
	_, clickHouse, err := r.launchPart(clickHouseMicros, testbed.StartClickHouse)
	flags = []string{"--redis", "redis://" + redis, "--clickhouse", "clickhouse://" + clickHouse + "/bench"}
	if err == nil && dump != "" && g.redis.Get(ctx, formatKey).Val() != "1" {
		err = r.adopt(ctx, flags)
	}
	return flags, err
}

// adopt joins a seed to a new ledger. A build of format 1 has no such command, and needs none.
func (r *rig) adopt(ctx context.Context, stores []string) error {
	dir, err := os.MkdirTemp(r.benchmark.dir, "adopt")
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	if output, err := exec.CommandContext(ctx, r.system.binary, append([]string{"adopt", "--data-dir", dir}, stores...)...).CombinedOutput(); err != nil {
		return fmt.Errorf("tollgate adopt: %w: %s", err, output)
	}
	return nil
}
