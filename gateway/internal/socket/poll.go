package socket

import (
	"errors"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// A poller keeps its callback and result, so that a peek allocates nothing.
type poller struct {
	raw      syscall.RawConn // nil when there is no descriptor
	peek     func(fd uintptr)
	readable bool
}

func (p *poller) attach(conn net.Conn) {
	if sys, ok := conn.(syscall.Conn); ok {
		p.raw, _ = sys.SyscallConn()
	}
	p.peek = func(fd uintptr) { p.readable = poll(fd, unix.POLLIN) }
}

// Readable reports whether bytes, an end or an error are waiting. Only one
// goroutine may call it at a time.
func (c *Conn) Readable() bool {
	p := &c.poller
	return p.raw != nil && (p.raw.Control(p.peek) != nil || p.readable)
}

// HungUp reports whether the peer has closed. It is safe beside a read.
func (c *Conn) HungUp() bool {
	if c.poller.raw == nil {
		return false
	}
	var gone bool
	err := c.poller.raw.Control(func(fd uintptr) { gone = hungUp(fd) })
	return err != nil || gone
}

// poll reports, without waiting, whether events, a hang-up or an error are pending.
func poll(fd uintptr, events int16) bool {
	for {
		fds := [1]unix.PollFd{{Fd: int32(fd), Events: events}}
		n, err := unix.Poll(fds[:], 0)
		if !errors.Is(err, unix.EINTR) {
			return n > 0
		}
	}
}
