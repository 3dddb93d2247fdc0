package main

import (
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
)

// A system is a gateway under measurement, with whatever stores it needs.
type system struct {
	name, title string
	// start runs it on a rig, in front of the API at an address, with a key for each org.
	start  func(r *rig, ctx context.Context, api string) (*gateway, error)
	binary string // if it is a Tollgate
}

const (
	plainName    = "nginx"
	haproxyName  = "haproxy"
	luaName      = "nginx+lua"
	tollgateName = "tollgate"
	baselineName = "baseline"
)

var everySystem = []string{plainName, haproxyName, luaName, tollgateName}

var peers = []system{
	{name: plainName, title: "nginx, only proxying", start: (*rig).startPlainNginx},
	{name: haproxyName, title: "HAProxy, only proxying", start: (*rig).startHAProxy},
	{name: luaName, title: "nginx with a Lua call to Redis", start: (*rig).startLuaNginx},
}

// A gateway is a system that is running.
type gateway struct {
	addr       string
	pid        int
	keys       []string // one for each org, the busiest first
	checksKeys bool
	redis      *redis.Client // nil if it has none

	// Only Tollgate has these.
	control    *control
	readyAfter time.Duration
	billing    *billing // nil unless its orgs are billed
}

func orgName(i int) string { return fmt.Sprint("org", i) }

// Limits that are enforced on every request and never reached.
const (
	ratePerSecond = 1_000_000
	monthlyQuota  = 1_000_000_000
)
