package rollup

import (
	"encoding/binary"
	"math/bits"
)

// appendInt is binary.AppendVarint without a loop over the bytes, which for times
// and limits was the larger part of journaling a request.
func appendInt(b []byte, n int64) []byte {
	u := uint64(n<<1) ^ uint64(n>>63)
	if u < 1<<7 {
		return append(b, byte(u))
	}
	if u >= 1<<56 {
		return binary.AppendUvarint(b, u)
	}
	size := uint(bits.Len64(u)+6) / 7
	// Spread it to seven bits a byte, and flag every byte but the last.
	u = u&0x0fffffff | u>>28<<32
	u = u&0x00003fff00003fff | u&0x0fffc0000fffc000<<2
	u = u&0x007f007f007f007f | u&0x3f803f803f803f80<<1
	u |= 0x8080808080808080 >> (72 - 8*size)
	return binary.LittleEndian.AppendUint64(b, u)[:len(b)+int(size)]
}
