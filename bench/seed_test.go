package main

import (
	"testing"

	"github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestSeedingLeavesABaselinesFormatAlone(t *testing.T) {
	server := testbed.Must(testbed.StartRedisNode(testbed.RedisSetup{Dir: t.TempDir()}))(t)
	t.Cleanup(server.Kill)
	testbed.Check(t, server.Client.Set(t.Context(), "tollgate:format", 1, 0).Err())
	testbed.Check(t, testbed.Must(openBesideAnyBuild(t.Context(), server.Client))(t).Close())
	testbed.Equal(t, "the format", server.Client.Get(t.Context(), "tollgate:format").Val(), "1")
}
