// Package segment reads and writes the journal's files.
//
// A segment is a preallocated file named NUMBER-ID.seg. It starts with a header
//
//	0   "TOLLGATE"
//	8   format version     uint32
//	12  file size          uint32
//	16  checksum of 0..16  uint32
//	24  shipped offset     uint32   rewritten as the ledger catches up
//	28  its checksum       uint32
//
// and goes on with records, each at a multiple of 4:
//
//	0   size of head and payload  uint32
//	4   checksum                  uint32
//	8   payload
//
// A record with no payload is the segment's end mark. Integers are little-endian.
// Checksums are CRC-32C, seeded with the segment's id and the record's offset
// so that bytes from anywhere else never pass for a record.
package segment

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
)

const (
	// Version is the journal format that this build writes. It also reads 1,
	// whose events have shorter terms.
	Version = 2
	// HeaderSize is the offset of a segment's first record.
	HeaderSize = 32
	// RecordHeadSize is how far a payload lies from its record's offset.
	RecordHeadSize = 8

	magic      = "TOLLGATE"
	shippedAt  = 24
	alignment  = 4
	nameFormat = "%012d-%016x.seg"
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

// A Name identifies a segment. Number orders one node's segments. ID is
// random, so that two nodes never share one, even from a copied directory.
type Name struct {
	Dir    string
	Number int64
	ID     int64
}

// Path is where the segment's file lies.
func (n Name) Path() string {
	return filepath.Join(n.Dir, fmt.Sprintf(nameFormat, n.Number, n.ID))
}

// List returns the segments in dir, oldest first.
func List(dir string) ([]Name, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var names []Name
	for _, entry := range slices.DeleteFunc(entries, func(e os.DirEntry) bool { return filepath.Ext(e.Name()) != ".seg" }) {
		name, path := Name{Dir: dir}, filepath.Join(dir, entry.Name())
		if _, err := fmt.Sscanf(entry.Name(), nameFormat, &name.Number, &name.ID); err != nil || name.Path() != path {
			return nil, fmt.Errorf("%s is not named like a segment; give it back its name or move it away", path)
		}
		names = append(names, name)
	}
	return names, nil
}

func (n Name) checksum(offset int, b []byte) uint32 {
	return crc32.Update(uint32(n.ID)^uint32(offset), castagnoli, b)
}

func align(n int) int { return (n + alignment - 1) &^ (alignment - 1) }

func header(size int) []byte {
	b := make([]byte, HeaderSize)
	copy(b, magic)
	le.PutUint32(b[8:], Version)
	le.PutUint32(b[12:], uint32(size))
	le.PutUint32(b[16:], crc32.Checksum(b[:16], castagnoli))
	return b
}
