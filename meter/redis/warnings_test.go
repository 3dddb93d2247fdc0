package redis_test

import (
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestWarnings(t *testing.T) {
	const durable = "appendonly yes\n"
	for config, says := range map[string][]string{
		durable:                                  nil,
		durable + "maxmemory 1gb":                nil,
		durable + "maxmemory-policy allkeys-lru": nil, // it is never full
		durable + `rename-command CONFIG ""`:     nil,
		"":                                       {"nothing on disk"},
		"save 60 1":                              {"last snapshot"},
		"maxmemory 1gb\nmaxmemory-policy volatile-lru\nrename-command CONFIG \"\"": {"evicts keys when it is full (volatile-lru)", "last snapshot"},
		`rename-command INFO ""`: {"cannot tell"},
	} {
		setup := RedisSetup{Dir: t.TempDir()}
		warnings := open(t, setup.URL("", "", startNode(t, setup, config))).Warnings(t.Context())
		Equal(t, "warnings for "+config, len(warnings), len(says))
		Contains(t, strings.Join(warnings, "\n"), says...)
	}
}
