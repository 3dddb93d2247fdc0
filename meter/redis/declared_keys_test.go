package redis_test

import (
	"bufio"
	"fmt"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup"
)

var monitoredWord = regexp.MustCompile(`"((?:[^"\\]|\\.)*)"`)

// Some hosted Redis refuse a script that touches a key which is not among its KEYS.
func TestEveryScriptDeclaresItsKeys(t *testing.T) {
	t.Parallel()
	ctx, setup := t.Context(), RedisSetup{Dir: t.TempDir()}
	server := Must(StartRedisNode(setup))(t)
	t.Cleanup(server.Close)
	monitor := Must(new(net.Dialer).DialContext(ctx, "tcp", server.Addr))(t)
	defer monitor.Close()
	Check(t, monitor.SetDeadline(time.Now().Add(time.Minute)))
	Must(fmt.Fprint(monitor, "MONITOR\r\n"))(t)
	lines := bufio.NewReader(monitor)
	Equal(t, "the answer to MONITOR", Must(lines.ReadString('\n'))(t), "+OK\r\n")

	store := Must(redis.Open(ctx, setup.URL("", "", server)))(t)
	defer store.Close()
	runEveryScript(t, store)
	Check(t, server.Client.Echo(ctx, "done").Err())

	var declared []string
	scripts, touched := 0, 0
	for {
		line := Must(lines.ReadString('\n'))(t)
		var words []string
		for _, match := range monitoredWord.FindAllStringSubmatch(line, -1) {
			words = append(words, match[1])
		}
		switch command := strings.ToLower(words[0]); {
		case command == "echo":
			Equal(t, "scripts that ran", scripts, len(Must(filepath.Glob("*.lua"))(t)))
			Equal(t, "they touched keys", touched > scripts, true)
			return
		case command == "eval" || command == "evalsha":
			if declared = words[3:][:Must(strconv.Atoi(words[2]))(t)]; command == "eval" {
				scripts++ // each is sent in full once, when the server does not know it
			}
		case strings.Contains(line, " lua] ") && command != "time" && command != "publish":
			for i, word := range words[1:] {
				if i == 0 || strings.HasPrefix(word, "tollgate:") {
					if touched++; !slices.Contains(declared, word) {
						t.Errorf("a script gave %s the key %s, and declared only %q", command, word, declared)
					}
				}
			}
		}
	}
}

func runEveryScript(t *testing.T, store *redis.Store) {
	ctx := t.Context()
	note := rollup.Document{Scope: "acme", Kind: "note", ID: "n", Version: 1, Body: "{}"}
	gone := rollup.Document{Scope: "acme", Kind: "note", ID: "n", Version: 2}
	Check(t, store.Put(ctx, note, rollup.Document{Scope: "acme", Kind: meter.ReceiptKind, ID: "key", Version: 1, Body: "{}"}))
	Must(store.List(ctx, meter.ListQuery{Scope: "acme", Kind: "note", Limit: 5}))(t)
	Check(t, store.Put(ctx, gone))
	Check(t, store.Overwrite(ctx, []rollup.Document{note}))
	Check(t, store.Overwrite(ctx, []rollup.Document{gone}))

	marks := []meter.Mark{{Digest: [12]byte{1}}, {Digest: [12]byte{2}, Keep: true}, {Digest: [12]byte{1}, Keep: true}}
	Check(t, store.Mark(ctx, "one", marks))
	Check(t, store.RestoreMarks(ctx, marks))

	for _, holder := range []string{"first", "second"} { // the second falls short, and starts a recall
		claims := []meter.Claim{{
			Counter: meter.Counter{Org: "acme", Meter: "calls", Window: "lifetime"}, TTL: time.Hour, Holder: holder, Lease: 1, Seq: 1,
			Spent: []meter.Spending{{Total: 1}}, Bound: meter.Bound{Limit: 10}, Least: 8, Need: 8, Want: 8,
		}}
		draws := []meter.Draw{{Org: "acme", Holder: holder, Seq: 1, Interval: time.Millisecond, Burst: 100, Need: 1, Want: 5, Floor: 2}}
		store.Sync(ctx, claims, draws)
		Check(t, claims[0].Err)
		Check(t, draws[0].Err)
	}
}
