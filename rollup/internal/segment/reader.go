package segment

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"
)

// A Header is what a segment's first bytes say about it.
type Header struct {
	Size    int    // of the file as it is now
	Shipped int    // the ledger has every record before this offset
	Damage  string // what is wrong with the header or the file's size, if anything
}

// Header reads the header. It refuses a format that is newer than this build.
func (n Name) Header() (Header, error) {
	info, err := os.Stat(n.Path())
	if err != nil {
		return Header{}, err
	}
	h := Header{Size: int(info.Size()), Shipped: HeaderSize}
	b, err := n.read(0, HeaderSize)
	if err != nil {
		return Header{}, err
	}
	if len(b) < HeaderSize || string(b[:8]) != magic || le.Uint32(b[16:]) != crc32.Checksum(b[:16], castagnoli) {
		h.Damage = "its header is unreadable"
		return h, nil
	}
	if version := le.Uint32(b[8:]); version > Version {
		return Header{}, fmt.Errorf("%s has journal format %d and this build reads up to %d; run the newer Tollgate that wrote it",
			n.Path(), version, Version)
	}
	if want := int(le.Uint32(b[12:])); h.Size != want {
		h.Damage = fmt.Sprintf("it has %d bytes of %d", h.Size, want)
	}
	if mark := b[shippedAt : shippedAt+4]; le.Uint32(b[shippedAt+4:]) == n.checksum(shippedAt, mark) {
		h.Shipped = max(HeaderSize, int(le.Uint32(mark)))
	}
	return h, nil
}

// MarkShipped notes how far the ledger has the segment. It needs no sync: a
// lost mark only means that rows are sent again.
func (n Name) MarkShipped(offset int) error {
	f, err := os.OpenFile(n.Path(), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	mark := le.AppendUint32(nil, uint32(offset))
	_, err = f.WriteAt(le.AppendUint32(mark, n.checksum(shippedAt, mark)), shippedAt)
	return errors.Join(err, f.Close())
}

// SetAside keeps a copy of a damaged segment for a person to look at, and
// returns where.
func (n Name) SetAside() (string, error) {
	aside := n
	aside.Dir = filepath.Join(n.Dir, "damaged")
	data, err := os.ReadFile(n.Path())
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(aside.Dir, 0o700); err != nil {
		return "", err
	}
	return aside.Path(), os.WriteFile(aside.Path(), data, 0o600)
}

func (n Name) read(from, to int) ([]byte, error) {
	f, err := os.Open(n.Path())
	if err != nil {
		return nil, err
	}
	defer f.Close()
	b := make([]byte, max(0, to-from))
	got, err := f.ReadAt(b, int64(from))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return b[:got], nil
}

// A Scanner walks the intact records in a range of a segment.
type Scanner struct {
	// Damaged counts the bytes passed over between intact records.
	Damaged int
	// Torn counts the bytes after the last intact record that are not zero
	// padding. After a crash they are the record that was being written.
	Torn int

	name Name
	data []byte
	base int // the offset of data[0]
	at   int
}

// Scan reads the range from one record's offset up to to.
func (n Name) Scan(from, to int) (*Scanner, error) {
	data, err := n.read(from, to)
	return &Scanner{name: n, data: data, base: from}, err
}

// Offset is where the record after the last one returned begins.
func (s *Scanner) Offset() int { return s.base + s.at }

// Next returns the next intact record, passing over damage and the end mark.
func (s *Scanner) Next() (offset int, payload []byte, ok bool) {
	for at := s.at; at+RecordHeadSize <= len(s.data); at += alignment {
		size := int(le.Uint32(s.data[at:]))
		if size < RecordHeadSize || size > len(s.data)-at {
			continue
		}
		payload := s.data[at+RecordHeadSize : at+size]
		if le.Uint32(s.data[at+4:]) != s.name.checksum(s.base+at, payload) {
			continue
		}
		s.Damaged += at - s.at
		s.at = min(align(at+size), len(s.data))
		if len(payload) == 0 {
			s.data = s.data[:s.at]
			return 0, nil, false
		}
		return s.base + at, payload, true
	}
	s.Torn = 0
	for i, b := range slices.Backward(s.data[s.at:]) {
		if b != 0 {
			s.Torn = i + 1
			break
		}
	}
	return 0, nil, false
}
