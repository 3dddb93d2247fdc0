//go:build zookeeper

package rollup_test

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
)

const replicaConfig = `
	<zookeeper><node><host>127.0.0.1</host><port>%s</port></node><session_timeout_ms>6000</session_timeout_ms></zookeeper>
	<remote_servers><books><shard>
		<replica><host>127.0.0.1</host><port>%s</port></replica>
		<replica><host>127.0.0.1</host><port>%s</port></replica>
	</shard></books></remote_servers>
	<distributed_ddl><path>/clickhouse/ddl</path></distributed_ddl>
	<macros><replica>replica%d</replica></macros>
	<interserver_http_host>127.0.0.1</interserver_http_host><interserver_http_port>%s</interserver_http_port>`

// startZooKeeper needs Debian's libzookeeper-java, or a CLASSPATH that has its like.
func startZooKeeper(t *testing.T) (port string) {
	dir, port := t.TempDir(), freePort(t)
	config := filepath.Join(dir, "zoo.cfg")
	Check(t, os.WriteFile(config, fmt.Appendf(nil, "dataDir=%s\nclientPortAddress=127.0.0.1\nclientPort=%s\nadmin.enableServer=false\n", dir, port), 0o600))
	classes := cmp.Or(os.Getenv("CLASSPATH"), "/usr/share/java/zookeeper.jar")
	server := Must(Start(Command{
		Args: []string{"java", "-cp", classes, "org.apache.zookeeper.server.ZooKeeperServerMain", config}, Dir: dir, Addr: "127.0.0.1:" + port,
	}))(t)
	t.Cleanup(server.Kill)
	// It listens before it serves, and 18.16 crashes on meeting it then.
	Eventually(t, "ZooKeeper serves", func() bool {
		conn := Must(new(net.Dialer).DialContext(t.Context(), "tcp", "127.0.0.1:"+port))(t)
		defer conn.Close()
		Check(t, conn.SetDeadline(time.Now().Add(time.Second)))
		Must(io.WriteString(conn, "srvr"))(t)
		status, _ := io.ReadAll(conn)
		return strings.Contains(string(status), "Mode:")
	})
	return port
}

func TestReplicatedTables(t *testing.T) {
	keeper, ports, dirs := startZooKeeper(t), []string{freePort(t), freePort(t)}, []string{t.TempDir(), t.TempDir()}
	exchanges := []string{freePort(t), freePort(t)}
	start := func(i int) *Process {
		p := Must(StartClickHouseOn(dirs[i], "", ports[i], fmt.Sprintf(replicaConfig, keeper, ports[0], ports[1], i, exchanges[i])))(t)
		t.Cleanup(p.Kill)
		// 18.16 also crashes on an ON CLUSTER that comes before it has reached ZooKeeper.
		conn := ClickHouseConn(t, "clickhouse://127.0.0.1:"+ports[i]+"/default")
		Eventually(t, "the server has reached ZooKeeper", func() bool {
			var queues uint64
			return conn.QueryRow(t.Context(), "SELECT count() FROM system.zookeeper WHERE path = '/clickhouse'").Scan(&queues) == nil && queues > 0
		})
		return p
	}
	servers := []*Process{start(0), start(1)}
	await := func(i int, want uint64) {
		t.Helper()
		conn := ClickHouseConn(t, "clickhouse://127.0.0.1:"+ports[i]+"/books")
		Eventually(t, fmt.Sprintf("replica %d has %d events", i, want), func() bool {
			var events, inRollups uint64
			return conn.QueryRow(t.Context(), "SELECT count() FROM usage_events").Scan(&events) == nil && events == want &&
				conn.QueryRow(t.Context(), "SELECT sum(events) FROM usage_by_month").Scan(&inRollups) == nil && inRollups == want
		})
	}
	link := NewLink(t, "clickhouse://127.0.0.1:"+ports[0])
	dsn := link.URL + ",127.0.0.1:" + ports[1] + "/books?cluster=books"

	// Nodes that start together all make the tables.
	t.Run("start", func(t *testing.T) {
		for i := range 2 {
			t.Run(ports[i], func(t *testing.T) {
				t.Parallel()
				clickHouseLedger(t, "clickhouse://127.0.0.1:"+ports[i]+"/books?cluster=books")
			})
		}
	})
	n := newNode(t, clickHouseLedger(t, dsn))
	n.shipOne()
	await(1, 1)

	// Replicas are one ledger, and a read waits for what its replica has not fetched.
	behind := newNode(t, clickHouseLedger(t, "clickhouse://127.0.0.1:"+ports[1]+"/books?cluster=books"))
	fetches := func(verb string) {
		Check(t, ClickHouseConn(t, "clickhouse://127.0.0.1:"+ports[1]+"/books").Exec(t.Context(), "SYSTEM "+verb+" FETCHES books.documents"))
	}
	id := rollup.Document{Kind: rollup.InstallationKind, Scope: rollup.LedgerScope, ID: "ours", Version: 1, Body: "{}"}
	fetches("STOP")
	Check(t, n.ledger.Write(t.Context(), &rollup.Batch{Written: n.clock.Now(), Documents: []rollup.Document{id}}))
	Equal(t, "kinds without waiting", len(Must(behind.ledger.Kinds(clickhouse.WithoutWaiting(t.Context())))(t)), 0)
	patience, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	_, err := behind.ledger.Kinds(patience)
	Fails(t, err, "wait for the other replicas")
	fetches("START")
	Equal(t, "kinds", Must(behind.ledger.Kinds(t.Context()))(t), []string{id.Kind})
	for _, replica := range []*node{n, behind} {
		Check(t, clickhouse.Bind(t.Context(), replica.ledger.(*clickhouse.Ledger), id.ID))
	}

	// Nodes that start together also all add the columns that version 1 lacks.
	backToVersion1(t, ClickHouseConn(t, "clickhouse://127.0.0.1:"+ports[0]+"/books"))
	second := ClickHouseConn(t, "clickhouse://127.0.0.1:"+ports[1]+"/books")
	Eventually(t, "both replicas are at version 1", func() bool { return schemaVersion(t, second) == 1 })
	openTogether(t, "clickhouse://127.0.0.1:"+ports[0]+"/books?cluster=books", "clickhouse://127.0.0.1:"+ports[1]+"/books?cluster=books")
	Equal(t, "terms after the migration", Must(n.ledger.TalliesOf(t.Context(), "acme", june.From))(t)[0].Terms, rollup.Terms{})

	// The first address hangs after an insert whose reply was lost.
	link.LoseReplies(1, "acme")
	n.shipOne()
	Equal(t, "replies to lose", link.RepliesToLose(), 0)
	link.Hang(t)
	n.shipOne()
	await(0, 3)
	await(1, 3)
	n.holds(3)

	// A node starts, and ships, while a replica is dead.
	servers[0].Kill()
	late := newNode(t, clickHouseLedger(t, dsn))
	late.shipOne()
	late.holds(4)
	start(0)
	await(0, 4)

	Check(t, n.ledger.Drop(t.Context(), rollup.Raw, year.To))
	Check(t, n.ledger.Drop(t.Context(), rollup.Month, year.To))
	await(0, 0)
	await(1, 0)
}
