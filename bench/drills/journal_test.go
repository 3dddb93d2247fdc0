package drills

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// segmentWith returns the journal file that holds a request, if one still does.
func (n *node) segmentWith(request string) (path string, data []byte) {
	for _, path := range Must(filepath.Glob(filepath.Join(n.dir, "data", "journal", "*.seg")))(n.d.t) {
		if data := Must(os.ReadFile(path))(n.d.t); bytes.Contains(data, []byte(request)) {
			return path, data
		}
	}
	return "", nil
}

// A node dies with one record that the ledger has and, in the same segment, later
// ones that it lacks. Only damage to one of those may cost anything.
func TestTornAndDamagedJournal(t *testing.T) {
	fullOnly(t)
	d := newDrill(t, Redis(t), ClickHouse(t))
	d.leeway.interrupted = true
	links := d.links(toClickHouse)
	d.start()
	for done, round := 0, 0; done < 6; round++ {
		if round == 60 {
			t.Fatal("the records never shared a segment")
		}
		d.newQuota()
		n, link := d.nodes[round%len(d.nodes)], links[round%len(links)]
		shipped := d.succeed(n, d.metered)
		Eventually(t, "the ledger has the request", func() bool {
			ask[struct{}](n, "GET /v1/usage?org="+metered, "") // makes the node ship now
			return d.inLedger()[shipped]
		})
		link.Cut()
		unshipped, last := d.succeed(n, d.metered), d.succeed(n, d.metered)
		n.Kill()
		link.Mend()

		path, data := n.segmentWith(shipped)
		end := len(bytes.TrimRight(data, "\x00")) + 8
		if !bytes.Contains(data, []byte(last)) || end > segmentSize-1024 { // it has rolled over, or may have
			n.start()
			continue
		}
		complaint := "a journal segment is damaged"
		switch done++; done % 3 {
		case 0:
			copy(data[end:], "half a record")
			complaint = "torn journal tail"
		case 1:
			data[bytes.Index(data, []byte(shipped))] ^= 1
		case 2:
			data[bytes.Index(data, []byte(unshipped))] ^= 1
			d.leeway.destroyed[unshipped] = true
		}
		Check(t, os.WriteFile(path, data, 0o600))
		n.start()
		n.awaitLog(complaint, 1)
	}
	d.finish()
}
