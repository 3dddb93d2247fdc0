package docstore_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

func TestOnlyTheInstallationsListsLeaveOutAnUnreadableDocument(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		for _, scope := range []string{"", "acme"} {
			Check(t, f.Store.Put(t.Context(), rollup.Document{Scope: scope, Kind: "k", ID: "a", Version: 1, Body: "{"}, rollup.Document{Scope: scope, Kind: "k", ID: "b", Version: 1, Body: "2"}))
		}
		values, _, err := docstore.Page[int](t.Context(), f.Store, docstore.ListQuery{Kind: "k", Limit: 5})
		Check(t, err)
		Equal(t, "values", values, []int{2})
		_, _, err = docstore.Page[int](t.Context(), f.Store, docstore.ListQuery{Scope: "acme", Kind: "k", Limit: 5})
		Fails(t, err, `k "a" of "acme" is unreadable`)
	})
}

func TestMuchDamageFloodsNeitherTheLogNorTheMetrics(t *testing.T) {
	log, metrics := NewLog(t), prometheus.NewRegistry()
	damage := docstore.NewDamage(log.Logger, metrics)
	for i := range 1000 {
		_, err := docstore.Decode[int](docstore.Damaged(docstore.Ref{Scope: fmt.Sprint("org", i%500), Kind: "k"}, "it has no version"))
		Equal(t, "reported", damage.Report(fmt.Errorf("read: %w", err)), true)
	}
	Equal(t, "other errors", []bool{damage.Report(nil), damage.Report(docstore.ErrConflict)}, []bool{false, false})
	series, counted := Must(metrics.Gather())(t)[0].GetMetric(), 0.0
	for _, s := range series {
		counted += s.GetCounter().GetValue()
	}
	Equal(t, "series, log lines and count", []int{len(series), strings.Count(log.String(), "\n"), int(counted)}, []int{101, 101, 1000})
}
