package metertest

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/testhook"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Node is an engine with its journal.
type Node struct {
	*meter.Engine
	testhook.Hooks
	T       testing.TB
	Dir     string
	Journal *rollup.Journal

	shipper *rollup.Shipper // from NodeOn
}

// NewNode wraps an engine, which crashes when the test ends.
func NewNode(t testing.TB, engine *meter.Engine, dir string, journal *rollup.Journal) *Node {
	n := &Node{Engine: engine, Hooks: testhook.Of(engine), T: t, Dir: dir, Journal: journal}
	t.Cleanup(n.Crash)
	return n
}

// Crash stops the node without a word to the store.
func (n *Node) Crash() {
	n.Halt()
	testbed.Check(n.T, n.Journal.Close())
}

// Stop closes the engine, which must give back every lease.
func (n *Node) Stop() {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	testbed.Check(n.T, n.Close(ctx))
}

// SignUp creates the org acme and returns a key of its.
func (n *Node) SignUp(plan string) string { return n.SignUpOrg("acme", plan) }

// SignUpOrg creates an org and returns a key of its.
func (n *Node) SignUpOrg(org, plan string) string {
	testbed.Must(n.PutOrg(n.T.Context(), Operator, org, meter.OrgChange{Plan: &plan}))(n.T)
	_, secret, err := n.CreateKey(n.T.Context(), Operator, org, "", time.Time{})
	testbed.Check(n.T, err)
	return secret
}

// Move puts acme on a plan.
func (n *Node) Move(plan string) {
	testbed.Must(n.PutOrg(n.T.Context(), Operator, "acme", meter.OrgChange{Plan: &plan}))(n.T)
}

// Reserve takes a request for a route as far as the upstream.
func (n *Node) Reserve(key, path string) (*meter.Ticket, *meter.Refusal) {
	t := &meter.Ticket{}
	if refusal := n.Identify(t, []byte(key)); refusal != nil {
		return t, refusal
	}
	for _, route := range n.Catalog().Routes {
		if route.Match == path {
			return t, t.Reserve(route.Charges)
		}
	}
	panic("no route " + path)
}

// Admitted is Reserve for a request that must pass.
func (n *Node) Admitted(key, path string) *meter.Ticket {
	n.T.Helper()
	t, refusal := n.Reserve(key, path)
	if refusal != nil {
		n.T.Fatalf("%s was refused: %+v", path, refusal)
	}
	return t
}

// Refused is Reserve for a request that must not.
func (n *Node) Refused(key, path string, cause meter.Cause) *meter.Refusal {
	n.T.Helper()
	_, refusal := n.Reserve(key, path)
	if refusal == nil || refusal.Cause != cause {
		n.T.Fatalf("%s got %+v, want %s", path, refusal, cause)
	}
	return refusal
}

// Settle ends a request that succeeded, with the cost that its reply gave.
func (n *Node) Settle(t *meter.Ticket, cost int64) {
	if err := t.Settle(meter.Use{Status: 200}, func(*catalog.Charge) (int64, bool) { return cost, true }); err != nil {
		n.T.Error(err)
	}
}

// Serve makes calls that must all be admitted, and returns the last one's standings.
func (n *Node) Serve(calls int, key, path string) (standings []meter.Standing) {
	n.T.Helper()
	for range calls {
		t := n.Admitted(key, path)
		n.Settle(t, 0)
		standings = t.Standings()
	}
	return standings
}

// ServeAll makes calls until one is refused, and returns how many were not.
func (n *Node) ServeAll(key string) (served int64) {
	for ; served < 5000; served++ {
		ticket, refusal := n.Reserve(key, "/call")
		if refusal != nil {
			break
		}
		n.Settle(ticket, 0)
	}
	return served
}

// Quota is the status of acme's first quota on a meter.
func (n *Node) Quota(name string) meter.QuotaStatus {
	n.T.Helper()
	for _, q := range testbed.Must(n.Status(n.T.Context(), "acme"))(n.T).Quotas {
		if q.Meter == name {
			return q
		}
	}
	n.T.Fatalf("acme has no quota of %s", name)
	return meter.QuotaStatus{}
}

// Knows reports whether the node accepts a key.
func (n *Node) Knows(key string) bool { return n.Identify(&meter.Ticket{}, []byte(key)) == nil }

// Ask is one of acme's.
func Ask(name string, quantity int64, key string) meter.Ask {
	return meter.Ask{Org: "acme", Meter: name, Quantity: quantity, IdempotencyKey: key}
}

// Says is a verdict in short: "ok 3 0" has 3 remaining and 0 billable.
func Says(v meter.Verdict, err error) string {
	if err != nil {
		return err.Error()
	}
	if v.Remaining == nil {
		return v.Verdict + " unlimited"
	}
	return fmt.Sprint(v.Verdict, " ", *v.Remaining, " ", v.Billable)
}

// LimitCalls overrides acme's limit on calls.
func (n *Node) LimitCalls(limit int64, expires time.Time) {
	by := meter.Origin{Actor: "support", Reason: "asked"}
	testbed.Must(n.AddOverride(n.T.Context(), by, "acme", meter.Override{Meter: "calls", Limit: limit, ExpiresAt: expires}))(n.T)
}

// Idle lets seconds of housekeeping go by. It reads no status, which would refresh every lease.
func (n *Node) Idle(seconds int) {
	for range seconds {
		n.Tick()
		testbed.Eventually(n.T, "the tick's rounds end", n.Quiet)
	}
}

// Spend consumes calls of acme's, which must be allowed.
func (n *Node) Spend(units int64) {
	n.T.Helper()
	v := testbed.Must(n.Consume(n.T.Context(), Ask("calls", units, "")))(n.T)
	testbed.Equal(n.T, "verdict", v.Verdict, "ok")
}

// Happened makes one of acme's calls for each id.
func Happened(quantity int64, at time.Time, ids ...string) (all []meter.Occurrence) {
	for _, id := range ids {
		all = append(all, meter.Occurrence{Source: "app", ID: id, Org: "acme", Meter: "calls", Quantity: quantity, Time: at})
	}
	return all
}

// Send ingests a batch, and tells the outcome in short: "2 new, 1 again".
func (n *Node) Send(all []meter.Occurrence) string {
	outcome, err := n.Ingest(n.T.Context(), all, meter.IngestOptions{})
	if err != nil {
		return err.Error()
	}
	return fmt.Sprintf("%d new, %d again", outcome.Accepted, outcome.Duplicates)
}

// Placed ships the journals of nodes that run on a ledger, and says what paid for all of acme's usage there.
func Placed(ledger rollup.Ledger, nodes ...*Node) (sum meter.Placement) {
	t := nodes[0].T
	for _, n := range nodes {
		testbed.Check(t, n.shipper.Flush(t.Context()))
	}
	for _, p := range meter.Place(testbed.Must(ledger.TalliesOf(t.Context(), "acme", time.Unix(0, 0)))(t)) {
		sum.Included, sum.Credited = sum.Included+p.Included, sum.Credited+p.Credited
		sum.Billable, sum.OverCap = sum.Billable+p.Billable, sum.OverCap+p.OverCap
	}
	return sum
}
