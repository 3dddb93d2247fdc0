package once_test

import (
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

func nodeWithQuotas(t *testing.T, quotas string) *Node {
	f := NewFleet(t, "sqlite")
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(`
version: 1
meters: {mails: {}}
plans: {only: {quotas: {mails: `+quotas+`}}}
notices: {webhook: "http://127.0.0.1:1/"}`)))(t)
	n := f.Node()
	n.SignUp("only")
	return n
}

func verdictOf(n *Node, quantity int64, key string) string {
	return Must(n.Consume(n.T.Context(), Ask("mails", quantity, key)))(n.T).Verdict
}

func TestWorkThatOnlyCreditsCouldPayForIsNotHeldByAnotherQuota(t *testing.T) {
	n := nodeWithQuotas(t, "[{limit: 10, per: month, over: hold}, {limit: 20, per: day, over: hold}]")
	n.Credit("mails", 25, time.Time{})
	Equal(t, "verdicts", []string{verdictOf(n, 20, "a"), verdictOf(n, 15, "b")}, []string{"ok", "limit_reached"})
}

func TestAnOldCountDoesNotHideAQuotaThatBlocks(t *testing.T) {
	n := nodeWithQuotas(t, "[{limit: 10, per: day, over: hold}, {limit: 13, per: lifetime}]")
	Equal(t, "the day's", verdictOf(n, 10, "a"), "ok")
	for range 4 {
		Must(n.Check(t.Context(), Ask("mails", 1, "")))(t)
		n.Idle(1)
	}
	Equal(t, "5 of the last 3", verdictOf(n, 5, "b"), "limit_reached")
}
