//go:build !linux

package socket

import (
	"errors"

	"golang.org/x/sys/unix"
)

// hungUp cannot see an end that waits behind unread bytes, as POLLRDHUP can.
func hungUp(fd uintptr) bool {
	var next [1]byte
	n, _, err := unix.Recvfrom(int(fd), next[:], unix.MSG_PEEK|unix.MSG_DONTWAIT)
	if err != nil {
		return !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EINTR)
	}
	return n == 0
}
