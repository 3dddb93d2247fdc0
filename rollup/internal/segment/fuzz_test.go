package segment

import (
	"bytes"
	"os"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// However a segment is overwritten and cut short, a reader gets every record
// that is untouched, and none that was not written.
func FuzzDamagedSegment(f *testing.F) {
	f.Add([]byte("one,two,three"), []byte{0xff}, uint16(44), uint16(1024))
	f.Add([]byte("one,two,three"), []byte{8, 0, 0, 0, 0, 0, 0, 0}, uint16(HeaderSize), uint16(70))
	f.Add([]byte("one"), []byte("TOLLGATE\x02"), uint16(0), uint16(20))
	name := Name{Dir: f.TempDir(), Number: 1, ID: 0x5eed}
	f.Fuzz(func(t *testing.T, payloads, damage []byte, at, size uint16) {
		w := &Writer{Name: name, data: append(header(1024), make([]byte, 1024-HeaderSize)...), end: HeaderSize}
		written := map[int][]byte{}
		for payload := range bytes.SplitSeq(payloads, []byte(",")) {
			if offset := w.End(); len(payload) > 0 && w.Append(payload) {
				written[offset] = payload
			}
		}
		w.Finish()
		damaged := bytes.Clone(w.data[:min(int(size), len(w.data))])
		copy(damaged[min(int(at), len(damaged)):], damage)
		Check(t, os.WriteFile(name.Path(), damaged, 0o600))

		want, got := map[int][]byte{}, map[int][]byte{}
		for offset, payload := range written {
			if end := offset + RecordHeadSize + len(payload); end <= len(damaged) && bytes.Equal(damaged[offset:end], w.data[offset:end]) {
				want[offset] = payload
			}
		}
		h := Must(name.Header())(t)
		scanner := Must(name.Scan(HeaderSize, h.Size))(t)
		for offset, payload, ok := scanner.Next(); ok; offset, payload, ok = scanner.Next() {
			got[offset] = payload
		}
		Equal(t, "records", got, want)
		Equal(t, "shipped", h.Shipped, HeaderSize)
	})
}
