package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"
)

// A system is a gateway under measurement, with whatever stores it needs.
type system struct {
	name string
	// start runs it on a rig, in front of the API at an address, with a key for each org.
	start func(ctx context.Context, r *rig, api string, orgs []string) (*gateway, error)
}

const (
	plainName    = "nginx"
	luaName      = "nginx+lua"
	tollgateName = "tollgate"
)

var systems = []system{
	{plainName, startPlainNginx},
	{luaName, startLuaNginx},
	{tollgateName, startTollgate},
}

func systemNames() string {
	var names []string
	for _, s := range systems {
		names = append(names, s.name)
	}
	return strings.Join(names, ",")
}

// A gateway is a system that is running.
type gateway struct {
	addr       string
	pid        int
	keys       []string
	checksKeys bool
	control    *control                             // nil unless it is Tollgate
	redis      *redis.Client                        // nil if it has none
	ledger     func(context.Context) (int64, error) // requests recorded; nil if it keeps none
}

// A workload is the traffic that every system is given.
type workload struct {
	name        string
	orgs        int
	connections int
}

var workloads = []workload{{name: "One busy org", orgs: 1, connections: 64}}

func (w workload) orgNames() []string {
	names := make([]string, w.orgs)
	for i := range names {
		names[i] = fmt.Sprint("org", i)
	}
	return names
}

// Limits that are enforced on every request and never reached.
const (
	ratePerSecond = 1_000_000
	monthlyQuota  = 1_000_000_000
)
