package rollup_test

import (
	"bytes"
	"context"
	"errors"
	"net/url"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
)

func hasSetting(t *testing.T, dsn, name string) bool {
	var found uint64
	Check(t, ClickHouseConn(t, dsn).QueryRow(t.Context(), "SELECT count() FROM system.settings WHERE name = ?", name).Scan(&found))
	return found > 0
}

func withOption(t *testing.T, dsn, name, value string) string {
	u := Must(url.Parse(dsn))(t)
	query := u.Query()
	query.Set(name, value)
	u.RawQuery = query.Encode()
	return u.String()
}

func ownClickHouse(t *testing.T) (addr string) {
	server, addr, err := StartClickHouse(t.TempDir(), "")
	Check(t, err)
	t.Cleanup(server.Kill)
	return addr
}

func TestAReadOnlyUserBacksUpEitherSchemaAndChangesNothing(t *testing.T) {
	t.Parallel()
	addr := ownClickHouse(t)
	dsn := "clickhouse://" + addr + "/usage"
	n, conn := newNode(t, clickHouseLedger(t, dsn)), ClickHouseConn(t, dsn)
	n.append(calls(3)...)
	n.flush()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute) // the driver makes a setting of a deadline
	defer cancel()
	for _, version := range []uint32{2, 1} {
		if version == 1 {
			backToVersion1(t, conn)
		}
		reader := Must(clickhouse.OpenToExport(ctx, "clickhouse://reader@"+addr+"/usage"))(t)
		var backup bytes.Buffer
		contents := Must(rollup.Backup(ctx, reader, &backup))(t)
		Fails(t, reader.Drop(ctx, rollup.Raw, year.To), "readonly")
		Check(t, reader.Close())
		Equal(t, "version", schemaVersion(t, conn), version)

		restored := newNode(t, sqliteLedger(t))
		Check(t, rollup.Restore(ctx, restored.ledger, &backup, contents.ID, n.clock.Now(), func(context.Context) error { return nil }))
		restored.holds(3)
		Equal(t, "the tally", restored.tallies(june.From)[0].Quantity, 3)
	}
}

func TestEachConnectionIsCheckedForTheLedger(t *testing.T) {
	t.Parallel()
	right, wrong := ownClickHouse(t), ownClickHouse(t)
	link := NewLink(t, "clickhouse://"+right+"/usage")
	ledger := clickHouseLedger(t, link.URL).(*clickhouse.Ledger)
	id := rollup.Document{Kind: rollup.InstallationKind, Scope: rollup.LedgerScope, ID: "ours", Version: 1, Body: "{}"}
	n := newNode(t, ledger)
	Check(t, ledger.Write(t.Context(), &rollup.Batch{Written: n.clock.Now(), Documents: []rollup.Document{id}}))
	Check(t, clickhouse.Bind(t.Context(), ledger, id.ID))
	n.shipOne()
	moveTo := func(addr string) {
		link.Redirect(addr)
		link.Cut()
		link.Mend()
	}
	refused := func() {
		t.Helper()
		Eventually(t, "the write is refused", func() bool {
			err := n.shipper.Flush(t.Context())
			Fails(t, err)
			return errors.Is(err, clickhouse.ErrOtherLedger)
		})
		_, err := ledger.TalliesOf(t.Context(), "acme", june.From)
		Fails(t, err, "load balancer")
	}

	moveTo(wrong)
	n.append(calls(1)...)
	refused()
	other := newNode(t, clickHouseLedger(t, "clickhouse://"+wrong+"/usage"))
	refused()
	other.holds(0)

	moveTo(right)
	n.shipOne()
	n.holds(3)
}
