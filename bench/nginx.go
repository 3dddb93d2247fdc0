package main

import (
	"context"
	"crypto/rand"
	_ "embed"
	"net"

	"github.com/tollgate-gw/tollgate/bench/testbed"
)

//go:embed configs/quota.lua
var quotaScript string

type nginxSettings struct {
	Listen, API          string
	RedisPort, ScriptSHA string
}

func nginx(config string, settings nginxSettings) launcher {
	return func(dir, cpu string) (*testbed.Process, string, error) {
		var err error
		if settings.Listen, _, err = testbed.FreeAddr(); err != nil {
			return nil, "", err
		}
		path, err := render(dir, settings, "nginx.conf", config)
		if err != nil {
			return nil, "", err
		}
		p, err := testbed.Start(testbed.Command{
			Args: []string{"nginx", "-p", dir, "-c", path, "-e", "stderr"},
			Dir:  dir, Addr: settings.Listen, CPU: cpu,
		})
		return p, settings.Listen, err
	}
}

func randomKeys(n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = rand.Text()
	}
	return keys
}

func startPlainNginx(_ context.Context, r *rig, api string, orgs []string) (*gateway, error) {
	pid, addr, err := r.launch(r.systemCPU, nginx("plain.conf", nginxSettings{API: api}))
	return &gateway{addr: addr, pid: pid, keys: randomKeys(len(orgs))}, err
}

func startLuaNginx(ctx context.Context, r *rig, api string, orgs []string) (*gateway, error) {
	store, err := r.startRedis()
	if err != nil {
		return nil, err
	}
	g := &gateway{keys: randomKeys(len(orgs)), checksKeys: true, redis: store}
	for i, org := range orgs {
		err := store.HSet(ctx, "key:"+g.keys[i], "org", org, "rate", ratePerSecond, "quota", monthlyQuota, "public_api", 1).Err()
		if err != nil {
			return nil, err
		}
	}
	settings := nginxSettings{API: api}
	if settings.ScriptSHA, err = store.ScriptLoad(ctx, quotaScript).Result(); err != nil {
		return nil, err
	}
	if _, settings.RedisPort, err = net.SplitHostPort(store.Options().Addr); err != nil {
		return nil, err
	}
	g.pid, g.addr, err = r.launch(r.systemCPU, nginx("lua.conf", settings))
	return g, err
}
