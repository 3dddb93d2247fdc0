package redis

import (
	"encoding/binary"
	"errors"
	"math"
	"strings"

	"github.com/tollgate-gw/tollgate/meter"
)

// The scripts of counters and rate limits deal in little-endian doubles, which
// are Lua's own numbers and exact for every quantity.
const numberSize = 8

var errMisshapen = errors.New("a counter or a script's answer is not in this build's layout")

func packName(b []byte, name string) []byte { return append(append(b, name...), 0) }

func pack(b []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		b = binary.LittleEndian.AppendUint64(b, math.Float64bits(float64(n)))
	}
	return b
}

func packFlags(b []byte, flags ...bool) []byte {
	for _, set := range flags {
		if b = append(b, 0); set {
			b[len(b)-1] = 1
		}
	}
	return b
}

// packSpending marks one that has a cap by the sign of its revision, so those
// without read the same as in format 1.
func packSpending(b []byte, s *meter.Spending) []byte {
	a := &s.Allowance
	if a.Cap == "" {
		return pack(b, a.Revision, a.SinceMilli, a.Units, s.Total)
	}
	return packName(pack(b, -1-a.Revision, a.SinceMilli, a.Units, s.Total), a.Cap)
}

// unpack fills in the numbers, and returns the spendings that follow them.
func unpack(packed string, numbers ...*int64) (spendings []meter.Spending, err error) {
	read := func(numbers ...*int64) bool {
		if len(packed) < numberSize*len(numbers) {
			return false
		}
		for _, n := range numbers {
			*n, packed = int64(math.Float64frombits(binary.LittleEndian.Uint64([]byte(packed[:numberSize])))), packed[numberSize:]
		}
		return true
	}
	whole := read(numbers...)
	for whole && packed != "" {
		var s meter.Spending
		a := &s.Allowance
		if whole = read(&a.Revision, &a.SinceMilli, &a.Units, &s.Total); whole && a.Revision < 0 {
			a.Revision = -1 - a.Revision
			a.Cap, packed, whole = strings.Cut(packed, "\x00")
		}
		spendings = append(spendings, s)
	}
	if !whole {
		return nil, errMisshapen
	}
	return spendings, nil
}
