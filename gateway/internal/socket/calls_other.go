//go:build !linux || race

package socket

import (
	"errors"

	"golang.org/x/sys/unix"
)

// These calls also tell the race detector that a read follows a write.

func receive(fd uintptr, p []byte) (int, unix.Errno) { return outcome(unix.Read(int(fd), p)) }

func send(fd uintptr, p []byte) (int, unix.Errno) { return outcome(unix.Write(int(fd), p)) }

func sendBoth(fd uintptr, first, second []byte) int {
	n, _ := outcome(unix.Writev(int(fd), [][]byte{first, second}))
	return n
}

func outcome(n int, err error) (int, unix.Errno) {
	errno, _ := errors.AsType[unix.Errno](err)
	return max(n, 0), errno
}
