package main

import (
	"bufio"
	"io"
	"net/http"
	"path/filepath"
	"slices"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// streamDeployment has a stream that reserves 100, and costs 700 if it is told to end.
func streamDeployment(t *testing.T, m mode) (d *deployment, end chan struct{}) {
	end = make(chan struct{})
	d = newDeployment(t, m, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/stream" {
			return
		}
		w.Header().Set("Trailer", "X-Cost")
		_, _ = io.WriteString(w, "first\n")
		w.(http.Flusher).Flush()
		select {
		case <-end:
			w.Header().Set("X-Cost", "700")
		case <-r.Context().Done():
		}
	})
	d.editCatalog("routes: [", "routes: [{match: /stream, upstream: api, charge: {api_requests: {reserve: 100, response_header: X-Cost}}}, ")
	return d, end
}

// openStream returns the rest of a stream whose first line has come.
func (p *process) openStream(key string) io.Reader {
	request := Must(http.NewRequestWithContext(p.t.Context(), "GET", "http://"+p.listen+"/stream", nil))(p.t)
	request.Header.Set("Authorization", "Bearer "+key)
	response := Must(testClient.Do(request))(p.t) //nolint:bodyclose // when the test ends
	p.t.Cleanup(func() { _ = response.Body.Close() })
	body := bufio.NewReader(response.Body)
	Equal(p.t, "the first line", Must(body.ReadString('\n'))(p.t), "first\n")
	return body
}

// restartAndCount kills the node, and checks the ledger and the counter once it has shipped all.
func (p *process) restartAndCount(want int) {
	p.t.Helper()
	p.Kill()
	Check(p.t, p.start().Stop())
	p.start().awaitUsage(want)
	Equal(p.t, "used", p.counted()[0], want)
}

func TestAStreamThatIsKilledCostsItsReservationOnce(t *testing.T) {
	t.Parallel()
	eachMode(t, func(t *testing.T, m mode) {
		d, end := streamDeployment(t, m)
		n := d.serve()
		key := n.signUp("medium")
		ended := n.openStream(key)
		end <- struct{}{}
		Must(io.ReadAll(ended))(t)
		n.restartAndCount(700)

		n.openStream(key)
		n.Kill()
		n.start().restartAndCount(800)
		Equal(t, "admitted", n.calls(1300, key)[200], 1200)
	})
}

func TestALongStreamKeepsNoOldSegment(t *testing.T) {
	t.Parallel()
	d, _ := streamDeployment(t, embedded)
	d.editCatalog("limit: 2000", "limit: 1000000")
	n := d.serve("--journal-limit", "1MiB")
	key := n.signUp("medium")
	segments := func() []string { return Must(filepath.Glob(filepath.Join(n.dataDir, journalDir, "*.seg")))(t) }
	n.openStream(key)
	first, calls := segments(), 0
	Eventually(t, "the segments of the stream's start are gone", func() bool {
		calls += n.calls(50, key)[200]
		return !slices.ContainsFunc(segments(), func(s string) bool { return slices.Contains(first, s) })
	})
	n.restartAndCount(calls + 100)
}
