package rollup_test

import (
	"bytes"
	"strconv"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// Ten events are shipped and the rest are not, when the node dies and its first segment is damaged.
func TestDamageToWhatWasShippedCostsNothing(t *testing.T) {
	at := func(b []byte, request int) int { return bytes.Index(b, []byte("request-"+strconv.Itoa(request))) }
	for name, test := range map[string]struct {
		events int
		change func([]byte) []byte
		lost   func(inFirstSegment int) int
	}{
		"a shipped record": {events: 15, change: func(b []byte) []byte { b[at(b, 3)] ^= 1; return b }},
		"and the shipped mark": {events: 15, change: func(b []byte) []byte {
			clear(b[24:at(b, 3)])
			return b
		}},
		"across the mark":           {15, func(b []byte) []byte { clear(b[at(b, 8) : at(b, 11)+1]); return b }, func(int) int { return 2 }},
		"totals that are handed on": {events: 600, change: func(b []byte) []byte { b[at(b, 3)] ^= 1; return b }},
		"a file cut short":          {600, func(b []byte) []byte { return b[:at(b, 5)] }, func(n int) int { return n - 10 }},
	} {
		t.Run(name, func(t *testing.T) {
			eachLedger(t, func(t *testing.T, n *node) {
				for i, e := range calls(test.events) {
					e.Request = "request-" + strconv.Itoa(i)
					if n.append(e); i == 9 {
						n.flush()
					}
				}
				n = n.crashed()
				want := int64(test.events)
				n.rewriteFirstSegment(func(b []byte) []byte {
					if test.lost != nil {
						want -= int64(test.lost(bytes.Count(b, []byte("request-"))))
					}
					return test.change(b)
				})
				for range 2 { // the second restart must come to the same rows
					n = n.crashed()
					n.start()
					n.flush()
					n.holds(want)
					Equal(t, "tallied", n.tallies(june.From)[0].Quantity, want)
				}
			})
		})
	}
}
