package segment

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

func reserve(f *os.File, size int) error {
	err := unix.Fallocate(int(f.Fd()), 0, 0, int64(size))
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINTR) {
		return fillWithZeros(f, size)
	}
	return err
}

// warm has the kernel make the file's pages now, and not while an append holds
// the journal's lock. They stay in its cache, outside the process's resident size.
func warm(mapped []byte) {
	if unix.Madvise(mapped, unix.MADV_POPULATE_READ) == nil { // Linux has it from 5.14
		release(mapped)
	}
}

// release leaves the pages, and what was written to them, to the kernel's cache.
// A sync would otherwise interrupt every core once for each page that is mapped.
func release(mapped []byte) { _ = unix.Madvise(mapped, unix.MADV_DONTNEED) }
