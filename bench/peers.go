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
	ReplyFile            string // what the API serves, if not its small reply
	ReplyBytes           int    // what a proxy should have room for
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

func (r *rig) startPlainNginx(_ context.Context, api string) (*gateway, error) {
	pid, addr, err := r.launchPart(gatewayMicros, nginx("plain.conf", nginxSettings{API: api, ReplyBytes: r.replyBytes}))
	return &gateway{addr: addr, pid: pid, keys: randomKeys(r.orgs)}, err
}

func (r *rig) startHAProxy(_ context.Context, api string) (*gateway, error) {
	pid, addr, err := r.launchPart(gatewayMicros, func(dir, cpu string) (*testbed.Process, string, error) {
		listen, _, err := testbed.FreeAddr()
		if err != nil {
			return nil, "", err
		}
		path, err := render(dir, struct{ Listen, API string }{listen, api}, "haproxy.cfg")
		if err != nil {
			return nil, "", err
		}
		p, err := testbed.Start(testbed.Command{Args: []string{"haproxy", "-db", "-f", path}, Dir: dir, Addr: listen, CPU: cpu})
		return p, listen, err
	})
	return &gateway{addr: addr, pid: pid, keys: randomKeys(r.orgs)}, err
}

func (r *rig) startLuaNginx(ctx context.Context, api string) (*gateway, error) {
	store, err := r.startRedis(ctx, "")
	if err != nil {
		return nil, err
	}
	g := &gateway{keys: randomKeys(r.orgs), checksKeys: true, redis: store}
	for i, key := range g.keys {
		err := store.HSet(ctx, "key:"+key, "org", orgName(i), "rate", ratePerSecond, "quota", monthlyQuota, "public_api", 1).Err()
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
	g.pid, g.addr, err = r.launchPart(gatewayMicros, nginx("lua.conf", settings))
	return g, err
}
