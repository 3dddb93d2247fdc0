package rollup

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"testing"
)

func TestNumbersAreStandardVarints(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for shift := range 64 {
		edge := int64(1) << shift
		for _, n := range []int64{edge, edge - 1, -edge, -edge - 1, random.Int64() >> shift, -random.Int64() >> shift} {
			if got, want := appendInt([]byte{7}, n), binary.AppendVarint([]byte{7}, n); !bytes.Equal(got, want) {
				t.Errorf("%d is %x, want %x", n, got, want)
			}
		}
	}
}
