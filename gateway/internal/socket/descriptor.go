package socket

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// A descriptor makes a TCP connection's system calls itself. It keeps its
// callbacks and their arguments, so that a call allocates nothing.
type descriptor struct {
	raw syscall.RawConn // nil for any other connection

	onRead   func(fd uintptr) bool
	question []byte // to be sent before the read
	into     []byte
	received int
	errno    unix.Errno

	onWrite func(fd uintptr)
	unsent  [2][]byte

	onPeek   func(fd uintptr)
	readable bool
}

func (d *descriptor) attach(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		d.raw, _ = tcp.SyscallConn()
	}
	d.onRead = d.tryRead
	d.onWrite = d.tryWrite
	d.onPeek = func(fd uintptr) { d.readable = poll(fd, unix.POLLIN) }
}

// offer returns what the kernel does not take at once. An error is left for
// the write of that rest to find.
func offer(fd uintptr, p []byte) (rest []byte) {
	n, _ := send(fd, p)
	return p[n:]
}

// Offer writes first and then second, in one call and without waiting, and
// returns what is left of each.
func (c *Conn) Offer(first, second []byte) (_, _ []byte) {
	d := &c.descriptor
	if d.raw == nil {
		return first, second
	}
	d.unsent = [2][]byte{first, second}
	_ = d.raw.Control(d.onWrite) // if closed, the write of the rest says so
	first, second, d.unsent = d.unsent[0], d.unsent[1], [2][]byte{}
	return first, second
}

func (d *descriptor) tryWrite(fd uintptr) {
	first, second := d.unsent[0], d.unsent[1]
	if len(second) == 0 {
		d.unsent[0] = offer(fd, first)
		return
	}
	n := sendBoth(fd, first, second)
	d.unsent = [2][]byte{first[min(n, len(first)):], second[max(0, n-len(first)):]}
}

// read returns nothing at all if it could not send the whole question.
func (d *descriptor) read(p []byte) (int, error) {
	d.into, d.received, d.errno = p, 0, 0
	err := d.raw.Read(d.onRead)
	switch d.into = nil; {
	case err != nil:
		return 0, err
	case d.errno != 0:
		return 0, os.NewSyscallError("read", d.errno)
	case d.received == 0 && len(d.question) == 0 && len(p) > 0:
		return 0, io.EOF
	}
	return d.received, nil
}

// tryRead returns false to wait until more arrives. The runtime forgets what
// had arrived before it first called, so only from in here can a question go
// out and be sure to have its answer noticed without a read that finds nothing.
func (d *descriptor) tryRead(fd uintptr) (done bool) {
	if len(d.question) > 0 {
		d.question = offer(fd, d.question)
		return len(d.question) > 0
	}
	for d.errno = unix.EINTR; d.errno == unix.EINTR; {
		d.received, d.errno = receive(fd, d.into)
	}
	return d.errno != unix.EAGAIN
}

// Readable reports whether bytes, an end or an error are waiting. Only one
// goroutine may call it at a time.
func (c *Conn) Readable() bool {
	d := &c.descriptor
	return d.raw != nil && (d.raw.Control(d.onPeek) != nil || d.readable)
}

// HungUp reports whether the peer has closed. It is safe beside a read.
func (c *Conn) HungUp() bool {
	if c.descriptor.raw == nil {
		return false
	}
	var gone bool
	err := c.descriptor.raw.Control(func(fd uintptr) { gone = hungUp(fd) })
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
