package segment

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"

	"golang.org/x/sys/unix"
)

// A Writer appends to a segment through a shared memory mapping. A record is
// in the kernel's hands once Append returns, so it outlives the process
// without costing a system call.
type Writer struct {
	Name
	file *os.File
	data []byte
	end  int
}

// Create makes a segment and reserves its disk space, since a mapped write to
// a full disk would kill the process in place of returning an error.
func Create(dir string, number int64, size int, continues bool) (_ *Writer, err error) {
	w := &Writer{Name: Name{Dir: dir, Number: number, ID: rand.Int64() &^ 1}, end: HeaderSize}
	if continues {
		w.ID |= 1
	}
	// Under this name a half-made file is never taken for a damaged segment.
	draft := dir + "/next.draft"
	if w.file, err = os.OpenFile(draft, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = fmt.Errorf("create %s: %w", w.Path(), err)
			_ = w.file.Close()
			_ = os.Remove(draft)
			_ = os.Remove(w.Path())
		}
	}()
	if err := reserve(w.file, size); err != nil {
		return nil, err
	}
	if _, err := w.file.WriteAt(header(size), 0); err != nil {
		return nil, err
	}
	if err := w.file.Sync(); err != nil {
		return nil, err
	}
	if err := os.Rename(draft, w.Path()); err != nil {
		return nil, err
	}
	if err := syncDir(dir); err != nil {
		return nil, err
	}
	w.data, err = unix.Mmap(int(w.file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err == nil {
		warm(w.data)
	}
	return w, err
}

// Room is the largest payload that an empty segment of this size takes.
func Room(size int) int { return size - SizeFor(0) }

// SizeFor is the size of a segment that has room for this payload.
func SizeFor(payload int) int { return payload + HeaderSize + 2*RecordHeadSize + alignment }

// Size is that of the file.
func (w *Writer) Size() int { return len(w.data) }

// Append writes one record, or reports that it does not fit.
func (w *Writer) Append(payload []byte) bool {
	if align(w.end+RecordHeadSize+len(payload))+RecordHeadSize > len(w.data) { // leave room for the end mark
		return false
	}
	w.put(payload)
	return true
}

// Finish marks the end, which lets a reader tell a damaged last record from one
// that a crash tore.
func (w *Writer) Finish() { w.put(nil) }

func (w *Writer) put(payload []byte) {
	record := w.data[w.end:]
	copy(record[RecordHeadSize:], payload)
	le.PutUint32(record[4:], w.checksum(w.end, payload))
	le.PutUint32(record, uint32(RecordHeadSize+len(payload)))
	w.end = align(w.end + RecordHeadSize + len(payload))
}

// End is the offset after the last record.
func (w *Writer) End() int { return w.end }

// Sync waits until the disk has what was appended. It may run beside Append.
func (w *Writer) Sync() error {
	release(w.data)
	return errors.Join(unix.Msync(w.data, unix.MS_SYNC), w.file.Sync())
}

// Close syncs the segment and lets go of it.
func (w *Writer) Close() error {
	return errors.Join(w.Sync(), unix.Munmap(w.data), w.file.Close())
}

func syncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

func fillWithZeros(f *os.File, size int) error {
	zeros := make([]byte, min(size, 1<<20))
	for at := 0; at < size; at += len(zeros) {
		if _, err := f.WriteAt(zeros[:min(len(zeros), size-at)], int64(at)); err != nil {
			return err
		}
	}
	return nil
}
