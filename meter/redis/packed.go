package redis

import (
	"encoding/binary"
	"errors"
	"math"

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

// unpack fills in the numbers, and returns the spendings that follow them.
func unpack(packed string, numbers ...*int64) (spendings []meter.Spending, err error) {
	rest := len(packed) - numberSize*len(numbers)
	if rest < 0 || rest%(4*numberSize) != 0 {
		return nil, errMisshapen
	}
	next := func() int64 {
		bits := binary.LittleEndian.Uint64([]byte(packed[:numberSize]))
		packed = packed[numberSize:]
		return int64(math.Float64frombits(bits))
	}
	for _, n := range numbers {
		*n = next()
	}
	for packed != "" {
		spendings = append(spendings, meter.Spending{Allowance: meter.Allowance{Revision: next(), SinceMilli: next(), Units: next()}, Total: next()})
	}
	return spendings, nil
}
