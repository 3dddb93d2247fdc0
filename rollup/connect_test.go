package rollup_test

import (
	"fmt"
	"net"
	"net/url"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
)

func freePort(t *testing.T) string {
	_, port, err := FreeAddr()
	Check(t, err)
	return port
}

func refusedDSN(t *testing.T, dsn, says string) {
	t.Helper()
	_, err := clickhouse.Open(t.Context(), dsn)
	Fails(t, err, says)
	if strings.Contains(err.Error(), "s3cret") {
		t.Errorf("the password shows in: %v", err)
	}
}

func (n *node) shipOne() {
	n.t.Helper()
	n.append(rollup.Event{Time: n.clock.Now(), Org: "acme", Meter: "calls", Quantity: 1})
	Eventually(n.t, "the event is shipped", func() bool { return n.shipper.Flush(n.t.Context()) == nil })
}

func TestClickHouseWithTLSAndAPassword(t *testing.T) {
	t.Parallel()
	authority, port := NewAuthority(t), freePort(t)
	server := Must(StartClickHouseOn(t.TempDir(), "", freePort(t), fmt.Sprintf(`<tcp_port_secure>%s</tcp_port_secure><openSSL><server>
		<caConfig>%s</caConfig><certificateFile>%s</certificateFile><privateKeyFile>%s</privateKeyFile>
		<verificationMode>strict</verificationMode></server></openSSL>`, port, authority.CA, authority.Cert, authority.Key)))(t)
	t.Cleanup(server.Kill)
	Eventually(t, "the secure port is open too", func() bool {
		conn, err := net.Dial("tcp", "127.0.0.1:"+port)
		return err == nil && conn.Close() == nil
	})
	base := "clickhouse://guarded:s3cret%2F%40word@127.0.0.1:" + port + "/books?secure=true&"
	dsn := base + authority.Options().Encode()
	n := newNode(t, clickHouseLedger(t, dsn))
	n.shipOne()
	n.holds(1)

	refusedDSN(t, strings.Replace(dsn, "word", "not", 1), "assword")
	refusedDSN(t, base+NewAuthority(t).Options().Encode(), "unknown authority")
}

func TestMistakenDSNs(t *testing.T) {
	for dsn, says := range map[string]string{
		"clickhouse://u:1/s3cret@127.0.0.1:1":           "cannot be read",
		"clickhouse://u:s3cret@127.0.0.1:1,127.0.0.1:2": "several addresses need ?cluster=",
		"tcp://127.0.0.1:1?alt_hosts=127.0.0.1:2":       "several addresses need ?cluster=",
		"clickhouse://127.0.0.1:1?cluster=a'b":          "must be named with",
		"clickhouse://127.0.0.1:1?tls_ca=ca.pem":        "does not turn TLS on",
		"https://u:s3cret@127.0.0.1:1":                  "refused",
		"http://127.0.0.1:1?username=u&password=s3cret": "refused",
	} {
		refusedDSN(t, dsn, says)
	}
}

// The refusal comes from the second address, so the first was given up on.
func TestUnreplicatedTablesAreNotTakenForACluster(t *testing.T) {
	dsn := ClickHouse(t)
	clickHouseLedger(t, dsn)
	u := Must(url.Parse(dsn))(t)
	u.Host, u.RawQuery = "127.0.0.1:1,"+u.Host, u.RawQuery+"&cluster=books"
	refusedDSN(t, u.String(), "its tables are not replicated")
}
