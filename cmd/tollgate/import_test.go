package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

func saved(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "usage.csv")
	Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// usageHistory has no ids, and each row twice. Its last 500 rows are from yesterday.
func usageHistory() string {
	text := "org,meter,time,quantity\n"
	for i := range 750 {
		at := time.Now().AddDate(0, 0, -1-400*min(1, max(0, 500-i))).Add(time.Duration(i) * time.Second)
		text += strings.Repeat(fmt.Sprintf("acme,api_requests,%s,2\n", at.Format(time.RFC3339)), 2)
	}
	return text
}

func TestAnImportCountsAllOrNothingAndIsSafeToRunTwice(t *testing.T) {
	p := newDeployment(t, embedded, succeed).serve()
	p.signUp("metered")
	text := usageHistory()
	Contains(t, p.command(1, "import", saved(t, text+"acme,api_request,1700000000,1\n")),
		"nothing was imported", "usage.csv: line 1502: meter: ", `did you mean "api_requests"?`)
	Contains(t, p.command(1, "import", saved(t, text+"acme,api_requests,01/02/2024,1\n")), "nothing was imported", "line 1502", "--date-order")
	file := saved(t, text+"acme,api_requests,1700000000,0\n")
	Contains(t, squeezed(p.command(0, "import", file, "--dry-run")), "Rows 1501 Total quantity 3000 Left out, with quantity 0 1")

	Equal(t, "the first run", scripted[imported](p, "import", file), imported{
		Rows: 1501, Quantity: 3000, Meters: map[string]int64{"api_requests": 3000}, Zero: 1, Ingested: client.Ingested{Accepted: 1500, TooOldToBill: 1000},
	})
	Contains(t, squeezed(p.command(0, "import", saved(t, "\ufeff"+strings.ReplaceAll(text, ",", ";")))), "Counted 0 Counted before 1500")
	p.awaitUsage(3000)
}

func TestAnImportSendsABatchAgainWhenItsReplyIsLost(t *testing.T) {
	p := newDeployment(t, embedded, succeed).serve()
	p.signUp("tiny")
	var lost atomic.Bool
	node := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: p.admin})
	lossy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Get("dry_run") == "false" && !lost.Swap(true) {
			node.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		}
		node.ServeHTTP(w, r)
	}))
	defer lossy.Close()
	code, output := run(t, []string{"TOLLGATE_ADMIN_TOKEN=" + p.token}, "import", saved(t, usageHistory()), "--admin-url", lossy.URL)
	Equal(t, output, code, 0)
	Contains(t, squeezed(output), "Counted 500 Counted before 1000")
	p.awaitUsage(3000)
}

func TestAnImportReadsTheColumnsThatItIsToldOf(t *testing.T) {
	p := newDeployment(t, embedded, succeed).serve()
	p.signUp("metered")
	file := saved(t, fmt.Sprintf("customer,time,reads,writes,note\nacme,%d,\"4,200\",3E+00,%s\nacme,%[1]d,\"1,000.0\",0,\nTotal,,5200,3,\n",
		time.Now().Unix(), strings.Repeat("&", 2000)))
	Contains(t, p.command(1, "import", file), "no column named org or meter", "--column")
	Contains(t, p.command(1, "import", file, "--column", "org=customer", "--meter", "api_requests"), `line 2: it has "reads", "writes" and no quantity`, "--count-rows")
	args := []string{"import", file, "--column", "org=customer", "--amount", "api_requests=reads"}
	Contains(t, squeezed(p.command(0, args...)), "Rows 2 Total quantity 5200 Left out, as totals 1 Counted 2")
	Contains(t, squeezed(p.command(0, append(args, "--amount", "api_requests=writes")...)), "Counted 1 Counted before 2")
	p.awaitUsage(5203)

	Contains(t, fmt.Sprint(imported{Meters: map[string]int64{"calls": 2, "tokens": 30}}.table(true)), "[Total of calls 2] [Total of tokens 30]")
}
