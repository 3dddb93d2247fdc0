package rollup_test

import (
	"bytes"
	"context"
	"database/sql"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
	"golang.org/x/sync/errgroup"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

// eventsOnEveryTerm differ in one field each, and weigh 1, 2, 3 and so on.
func eventsOnEveryTerm() (events []rollup.Event) {
	for i, change := range []func(*rollup.Terms){
		func(*rollup.Terms) {},
		func(t *rollup.Terms) { t.Cap.HasUnits = true },
		func(t *rollup.Terms) { t.Cap.HasUnits, t.Cap.Units = true, 1<<53+1 },
		func(t *rollup.Terms) { t.Cap.Amount = "5.00" },
		func(t *rollup.Terms) { t.Cap.UnitPrice = "0.000000002" },
		func(t *rollup.Terms) {
			t.Lots = t.Lots.With(rollup.Lot{Name: "grant:a", Units: 20}).With(rollup.Lot{Name: "grant:a:rollover", Units: 5, AfterUnits: 20, AfterMilli: 9})
		},
		func(t *rollup.Terms) { t.Lot = "grant:a" },
		func(t *rollup.Terms) { t.Late = true },
	} {
		events = append(events, event("2026-06-15T12:00:00Z", int64(i+1)))
		change(&events[i].Terms)
	}
	return events
}

// hasTermsOf checks every way of reading terms.
func (n *node) hasTermsOf(events []rollup.Event) {
	n.t.Helper()
	want := map[int64]rollup.Terms{}
	for _, e := range events {
		want[e.Quantity] = e.Terms
	}
	var ofAll []rollup.Tally
	Check(n.t, n.ledger.TalliesOfAll(n.t.Context(), []string{"acme"}, func(t rollup.Tally) { ofAll = append(ofAll, t) }))
	for name, tallies := range map[string][]rollup.Tally{
		"Tallies": n.tallies(june.From), "TalliesOf": Must(n.ledger.TalliesOf(n.t.Context(), "acme", june.From))(n.t), "TalliesOfAll": ofAll,
	} {
		got := map[int64]rollup.Terms{}
		for _, t := range tallies {
			got[t.Quantity] = t.Terms
		}
		Equal(n.t, name, got, want)
		Equal(n.t, "number of "+name, len(tallies), len(events))
	}
	rows, _, err := n.ledger.Events(n.t.Context(), rollup.EventQuery{Org: "acme"})
	Check(n.t, err)
	got := map[int64]rollup.Terms{}
	for _, row := range rows {
		got[row.Quantity] = row.Terms
	}
	Equal(n.t, "Events", got, want)
}

func TestEveryTermIsKeptAndRestored(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		events := eventsOnEveryTerm()
		n.append(events...)
		n.flush()
		n.hasTermsOf(events)

		var backup bytes.Buffer
		id := Must(rollup.Backup(t.Context(), n.ledger, &backup))(t).ID
		Contains(t, backup.String()[:20], "tollgate backup 2 ")
		eachLedger(t, func(t *testing.T, restored *node) {
			Check(t, rollup.Restore(t.Context(), restored.ledger, bytes.NewReader(backup.Bytes()), id, n.clock.Now(), func(context.Context) error { return nil }))
			restored.hasTermsOf(events)
		})
	})
}

// A segment of format 1 that is shipped again must replace its own tallies.
func TestTermsOfFormat1KeepTheirID(t *testing.T) {
	n := newNode(t, sqliteLedger(t))
	n.append(calls(1)...)
	n.flush()
	Equal(t, "id", Must(n.ledger.TalliesOf(t.Context(), "acme", time.Time{}))(t)[0].TermsID, 1605030708798986765)
}

var addedInVersion2 = strings.Fields("has_cap_units cap_units cap_amount unit_price lots lot late")

func backToVersion1(t *testing.T, conn driver.Conn) {
	Check(t, conn.Exec(t.Context(), "ALTER TABLE tallies DROP COLUMN "+strings.Join(addedInVersion2, ", DROP COLUMN ")))
	Check(t, conn.Exec(t.Context(), "TRUNCATE TABLE schema_versions"))
	Check(t, conn.Exec(t.Context(), "INSERT INTO schema_versions SELECT toUInt32(1)"))
}

func schemaVersion(t *testing.T, conn driver.Conn) (version uint32) {
	Check(t, conn.QueryRow(t.Context(), "SELECT max(version) FROM (SELECT version FROM schema_versions UNION ALL SELECT toUInt32(0) AS version)").Scan(&version))
	return version
}

func openTogether(t *testing.T, dsns ...string) {
	var nodes errgroup.Group
	for _, dsn := range dsns {
		nodes.Go(func() error {
			l, err := clickhouse.Open(t.Context(), dsn)
			if err != nil {
				return err
			}
			return l.Close()
		})
	}
	Check(t, nodes.Wait())
}

func TestClickHouseOfVersion1IsMigrated(t *testing.T) {
	for name, left := range map[string]string{"untouched": "", "by a node that died half way": "ALTER TABLE tallies ADD COLUMN lots String"} {
		t.Run(name, func(t *testing.T) {
			dsn, events := ClickHouse(t), eventsOnEveryTerm()
			n, conn := newNode(t, clickHouseLedger(t, dsn)), ClickHouseConn(t, dsn)
			n.append(events[0])
			n.flush()
			backToVersion1(t, conn)
			if left != "" {
				Check(t, conn.Exec(t.Context(), left))
			}
			Equal(t, "current", Must(clickhouse.Inspect(t.Context(), dsn))(t), false)

			openTogether(t, slices.Repeat([]string{dsn}, 4)...)
			Equal(t, "version", schemaVersion(t, conn), 2)
			n.append(events[1:]...)
			n.flush()
			n.hasTermsOf(events)
			Check(t, conn.Exec(t.Context(), "OPTIMIZE TABLE tallies FINAL"))
			n.hasTermsOf(events)
		})
	}
}

func TestSQLiteOfVersion1IsMigrated(t *testing.T) {
	db, events := Must(sqlite.OpenDB(t.Context(), filepath.Join(t.TempDir(), "db")))(t), eventsOnEveryTerm()
	defer db.Close()
	n := newNode(t, Must(sqlite.NewLedger(t.Context(), db))(t))
	n.append(events[0])
	n.flush()
	Check(t, db.Write(t.Context(), func(tx *sql.Tx) error {
		_, err := tx.ExecContext(t.Context(), "UPDATE schema_versions SET version = 1; ALTER TABLE tallies DROP COLUMN "+
			strings.Join(addedInVersion2, "; ALTER TABLE tallies DROP COLUMN "))
		return err
	}))

	Must(sqlite.NewLedger(t.Context(), db))(t)
	n.append(events[1:]...)
	n.flush()
	n.hasTermsOf(events)
}
