package rollup_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
)

// spring has each org use 1 in February, 10 in March, 100 in April and 1,000 in June.
func (n *node) spring(orgs ...string) rollup.Retention {
	for _, org := range orgs {
		for at, quantity := range map[string]int64{"2026-02-10": 1, "2026-03-10": 10, "2026-04-10": 100, "2026-06-10": 1000} {
			e := event(at+"T08:30:30Z", quantity)
			e.Org = org
			n.append(e)
		}
	}
	n.flush()
	const month = 31 * 24 * time.Hour
	return rollup.Retention{Ledger: n.ledger, Events: month, Minutes: month, Hours: month, Now: n.clock.Now}
}

// detail asks a question that needs every grain, from just before a month's usage on.
func (n *node) detail(org, month string) (int64, error) {
	report, err := rollup.Usage(n.t.Context(), n.ledger, rollup.UsageQuery{Org: org, Range: between(month+"-10T08:30:01Z", "2026-07-01T00:00:00Z")})
	return report.Total, err
}

func (n *node) hasDetail(want int64) {
	n.t.Helper()
	Equal(n.t, "raw, by minute and by hour", []int64{n.totalAt(rollup.Raw), n.totalAt(rollup.Minute), n.totalAt(rollup.Hour)}, []int64{want, want, want})
}

func TestRetentionKeepsOnlyTheOrgsThatAreNeeded(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		retention := n.spring("acme", "o'hara?", "globex")
		needs := rollup.Needs{Orgs: map[string]time.Time{"acme": Time("2026-03-15T00:00:00Z"), "o'hara?": Time("2026-04-01T00:00:00Z")}}
		retention.NeededByOrg = func(context.Context) (rollup.Needs, error) { return needs, nil }
		Check(t, retention.Prune(t.Context()))
		n.hasDetail(1110 + 1100 + 1000)
		Equal(t, "what acme needs", Must(n.detail("acme", "2026-03"))(t), 1110)
		for _, gone := range [][2]string{{"acme", "2026-02"}, {"o'hara?", "2026-03"}, {"globex", "2026-04"}, {"", "2026-04"}} {
			_, err := n.detail(gone[0], gone[1])
			Fails(t, err, "are kept from 2026-05-01")
		}

		needs = rollup.Needs{}
		Check(t, retention.Prune(t.Context()))
		n.hasDetail(3000)
		_, err := n.detail("acme", "2026-04")
		Fails(t, err, "are kept from 2026-05-01")
		Equal(t, "by month", n.totalAt(rollup.Month), 3333)
	})
}

func TestNeedsThatCannotBeMetOrgByOrgAreMetForAll(t *testing.T) {
	for name, orgs := range map[string]int{"a ledger that drops only whole months": 1, "too many orgs": 1001} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, sqliteLedger(t))
			retention, needs := n.spring("acme"), rollup.Needs{Orgs: map[string]time.Time{}}
			for i := range orgs {
				needs.Orgs[fmt.Sprint("org", i)] = Time("2026-03-15T00:00:00Z")
			}
			if retention.NeededByOrg = func(context.Context) (rollup.Needs, error) { return needs, nil }; orgs == 1 {
				retention.Ledger = struct{ rollup.Ledger }{n.ledger}
			}
			Check(t, retention.Prune(t.Context()))
			n.hasDetail(1110)
		})
	}
}

// A stuckLedger drops only what is before a time.
type stuckLedger struct {
	rollup.Ledger
	at time.Time
}

func (l stuckLedger) Drop(ctx context.Context, grain rollup.Grain, _ time.Time) error {
	return errors.Join(l.Ledger.Drop(ctx, grain, l.at), errors.New("not allowed"))
}

func TestAMonthThatCouldNotBeDroppedIsStillReported(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		retention := n.spring("acme")
		retention.Ledger = stuckLedger{n.ledger, Time("2026-03-01T00:00:00Z")}
		Fails(t, retention.Prune(t.Context()), "not allowed")
		Equal(t, "from March", Must(n.detail("", "2026-03"))(t), 1110)
		_, err := n.detail("", "2026-02")
		Fails(t, err, "are kept from")
	})
}

func TestAMonthOverTheServersLimitIsDropped(t *testing.T) {
	t.Parallel()
	dsn := ClickHouse(t)
	if clickHouseLedger(t, dsn); hasSetting(t, dsn, "max_partition_size_to_drop") {
		dsn = withOption(t, dsn, "max_partition_size_to_drop", "1")
	} else {
		port := freePort(t)
		t.Cleanup(Must(StartClickHouseOn(t.TempDir(), "", port, "<max_partition_size_to_drop>1</max_partition_size_to_drop>"))(t).Kill)
		dsn = "clickhouse://127.0.0.1:" + port + "/large"
	}
	n := newNode(t, clickHouseLedger(t, dsn))
	retention := n.spring("acme")
	Fails(t, ClickHouseConn(t, dsn).Exec(t.Context(), "ALTER TABLE events DROP PARTITION 202602"), "359")
	Check(t, retention.Prune(t.Context()))
	n.hasDetail(1000)
}
