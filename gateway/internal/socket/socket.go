// Package socket reads and writes a connection in as few system calls as it can.
// It keeps time limits without setting a deadline for each call, and asks the
// kernel about a connection without reading it.
package socket

import (
	"errors"
	"net"
	"os"
	"sync/atomic"
	"time"
)

// A Moment is a reading of the monotonic clock. It fits an atomic.Int64.
type Moment int64

var epoch = time.Now()

// Now returns the present moment.
func Now() Moment { return Moment(time.Since(epoch)) }

// Add returns the moment d later.
func (m Moment) Add(d time.Duration) Moment { return m + Moment(d) }

// A Patience is asked before a read, before a write has to wait, and whenever a
// wait is broken off; since is when the call began or last made progress. It
// returns the latest moment to ask again, or the error that ends the call.
type Patience func(since, now Moment) (Moment, error)

// Before is the answer of a Patience that lasts until deadline.
func Before(deadline, now Moment) (Moment, error) {
	if now >= deadline {
		return 0, os.ErrDeadlineExceeded
	}
	return deadline, nil
}

// Forever is the Patience of a call that another goroutine will end.
func Forever(_, now Moment) (Moment, error) { return now.Add(time.Hour), nil }

// Never is the Patience that fails a read before it starts.
func Never(_, now Moment) (Moment, error) { return Before(now, now) }

// ErrInterrupted ends a read after Interrupt.
var ErrInterrupted = errors.New("the read was interrupted")

// A Conn leaves a deadline in place while it is early enough, and waits again if
// it fires too soon. It belongs beneath TLS, which a timed-out write would ruin.
type Conn struct {
	net.Conn
	ReadPatience, WritePatience Patience

	readArmed, writeArmed Moment
	interrupted           atomic.Bool
	descriptor            descriptor
}

// New wraps conn, with no limits yet.
func New(conn net.Conn) *Conn {
	c := &Conn{Conn: conn, ReadPatience: Forever, WritePatience: Forever}
	c.descriptor.attach(conn)
	return c
}

func (c *Conn) Read(p []byte) (int, error) {
	since := Now()
	for now := since; ; now = Now() {
		until, err := c.ReadPatience(since, now)
		if err != nil {
			return 0, err
		}
		if c.readArmed <= now || c.readArmed > until {
			c.readArmed = until
			_ = c.SetReadDeadline(epoch.Add(time.Duration(until))) // if closed, the read says so
		}
		// Checked after arming, which may have undone Interrupt's deadline.
		if c.interrupted.Load() {
			return 0, ErrInterrupted
		}
		n, err := c.readOnce(p)
		if err == nil || !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
		c.readArmed = 0
	}
}

func (c *Conn) readOnce(p []byte) (int, error) {
	d := &c.descriptor
	if d.raw == nil {
		return c.Conn.Read(p)
	}
	n, err := d.read(p)
	if err != nil || len(d.question) == 0 {
		return n, err
	}
	_, err = c.Write(d.question)
	if d.question = nil; err != nil {
		return 0, err
	}
	return d.read(p)
}

// Ask writes question, perhaps only as part of the next Read, which must follow
// at once. That read waits before it looks: what had come unasked is found only
// with the next thing to arrive, or when ReadPatience is next asked.
func (c *Conn) Ask(question []byte) (err error) {
	if c.descriptor.raw == nil {
		_, err = c.Write(question)
	} else {
		c.descriptor.question = question
	}
	return err
}

func (c *Conn) Write(p []byte) (int, error) {
	rest, _ := c.Offer(p, nil)
	written := len(p) - len(rest)
	if len(rest) == 0 {
		return written, nil
	}
	since := Now()
	for now := since; ; {
		until, err := c.WritePatience(since, now)
		if err != nil {
			return written, err
		}
		if c.writeArmed <= now || c.writeArmed > until {
			c.writeArmed = until
			_ = c.SetWriteDeadline(epoch.Add(time.Duration(until))) // if closed, the write says so
		}
		n, err := c.Conn.Write(p[written:])
		written += n
		if err == nil || !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
		c.writeArmed, now = 0, Now()
		if n > 0 {
			since = now
		}
	}
}

// Interrupt fails another goroutine's read, and every read until Resume.
func (c *Conn) Interrupt() {
	c.interrupted.Store(true)
	_ = c.SetReadDeadline(epoch)
}

// Resume allows reads again, once the interrupted one has returned.
func (c *Conn) Resume() { c.interrupted.Store(false) }

// CloseWrite tells the peer that nothing more will be sent.
func (c *Conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// Drop closes the connection. It may be called twice, and from any goroutine.
func (c *Conn) Drop() { _ = c.Close() }

// Reset closes the connection so that the peer sees an error, not an end.
func (c *Conn) Reset() {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	c.Drop()
}
