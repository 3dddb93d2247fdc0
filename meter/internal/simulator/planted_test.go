//go:build !planted

package simulator

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tollgate-gw/tollgate/bench/testbed"
)

// A plant is a fault, as changes to the core's source: each a file, a piece of it, and what to put in its place.
type plant [][3]string

var plants = map[string]plant{
	// These four are how the first release counted.
	"a counter merges runs across terms, and the ledger knows no cap": {
		{"counter/state.go", "len(s.Runs) > MostRuns && s.Runs[0] != merged", "len(s.Runs) > 1 && s.Runs[0] != merged"},
		{"counter/state.go", " && len(s.Runs) > MostRuns; {", "; {"},
		{"counter/replay.go", `Bills: t.BillAs != "", Cap: t.Cap}`, `Bills: t.BillAs != ""}`},
	},
	"a node's guess at what a lot paid for is final": {
		{"view/terms.go", "lotsOf(meter, q), lot.Window", `"", lot.Window`},
	},
	"a late cost leaves a rolling window by its admission": {
		{"lease/settle.go", "n.Open && n.Quota.Sources[0].Span > 0", "false && n.Quota.Sources[0].Span > 0"},
	},
	"credits that were spent without a lease stay spent": {
		{"lease/split.go", "alone && !sources[0].Hard && r.Mode != Record", "!sources[0].Hard && r.Mode != Record"},
		{"counter/replay.go", "max(0, lot.Units-h.spentOf(lot))", "2*lot.Units"},
	},

	"a pool leaves out what others hold":         {{"counter/state.go", "Room(c.Bound) - s.unanswered(s.Recall+1)", "Room(c.Bound)"}},
	"a late claim counts as a new one":           {{"counter/state.go", "(c.Seq > h.Seq ||", "(c.Seq != h.Seq ||"}},
	"an overshoot recalls nothing":               {{"counter/state.go", "(spent > h.Held || c.Rebound) && pool", "spent < 0 && pool"}},
	"billed units use up an allowance":           {{"counter/place.go", "take(r.Allowance - b.Included)", "take(r.Allowance - b.Included - b.Billable)"}},
	"a spending cap goes by today's price":       {{"counter/place.go", "err == nil {\n\t\tb.money", "err == nil && false {\n\t\tb.money"}},
	"a lease outlives a change of its limit":     {{"lease/lease.go", "last == nil || !s.Terms.follows(last.Terms) || !s.boundLike(last)", "last == nil"}},
	"a request is refused before a recall ends":  {{"lease/claim.go", "a.Unanswered > a.Silent && steady-s.began < patience", "steady < 0 && patience < 0"}},
	"an award forgets what was spent meanwhile":  {{"lease/claim.go", "a.Pool)-unheard,", "a.Pool),"}},
	"a soft claim lets go of units in flight":    {{"lease/claim.go", "c.Keep, l.held = l.kept,", "c.Keep, l.held = 0,"}},
	"a lease closes with units unsettled":        {{"lease/tick.go", "l.held == 0 && !l.unsettled", "l.held == 0"}},
	"a total is journaled without its cost":      {{"lease/settle.go", "r.costBefore(i, tk)+tk.cost)", "r.costBefore(i, tk))"}},
	"a checkpoint keeps a lease's totals":        {{"lease/notes.go", "l.lastUsed = nil, false,", "l.lastUsed = l.spent, false,"}},
	"a recovered lease is stated again":          {{"lease/leftovers.go", "{ notes.close(number) }", "{}"}},
	"late usage takes the present terms":         {{"view/usage.go", "\tif era != nil {", "\tif era != nil && false {"}},
	"counters are not brought to the ledger":     {{"lease/settle.go", "(n.hasLots() && n.misplaced())", "false"}},
	"a retired node's unsettled units come back": {{"align/retire.go", "missing := fs.unsettled(f, r)", "missing := fs.unsettled(f, r)[:0]"}},
}

var brokenPromise = regexp.MustCompile(`seed \d+, step \d+: .{0,70}`)

// The simulator can fail: it finds each of these faults within the seeds given.
func TestPlantedFaultsAreFound(t *testing.T) {
	for name, changes := range plants {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			replace := map[string]string{}
			for _, c := range changes {
				path := testbed.Must(filepath.Abs(filepath.Join("..", c[0])))(t)
				source := string(testbed.Must(os.ReadFile(path))(t))
				if strings.Count(source, c[1]) != 1 {
					t.Fatalf("%s does not have %q just once; plant the fault anew", c[0], c[1])
				}
				replace[path] = write(t, strings.Replace(source, c[1], c[2], 1))
			}
			overlay := write(t, string(testbed.Must(json.Marshal(map[string]any{"Replace": replace}))(t)))
			out, err := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-count=1", "-tags=planted", "-overlay", overlay,
				"-run", "TestStoriesKeepThePromises", ".", "-seeds", "20000").CombinedOutput()
			found := brokenPromise.Find(out)
			if err == nil || found == nil {
				t.Fatalf("the fault was not found: %v\n%s", err, out)
			}
			t.Logf("%s", found)
		})
	}
}

func write(t *testing.T, text string) (path string) {
	path = filepath.Join(t.TempDir(), "file")
	testbed.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}
