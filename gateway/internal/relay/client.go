package relay

import (
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/socket"
)

const (
	// A closing connection is read for this long, in all and in silence.
	lingerTotal, lingerSilence = 10 * time.Second, time.Second
	// firstRequestGrace is how long a drain waits for a new connection to speak.
	firstRequestGrace = time.Second
)

// A phase is what a client's connection is waiting for.
type phase = int32

const (
	awaitingRequest phase = iota
	readingHead
	handling
	tunnelling
	closing
	dismissed
)

// An ending is the way a client's connection is to be closed.
type ending uint8

const (
	endPlainly   ending = iota
	endLingering        // it may still be sending, and a close would reset away our reply
	endBroken           // the reply is incomplete, as its framing will show
	endReset            // the reply is incomplete, and has no framing to show it
)

// A client is a customer's connection, as fasthttp sees it.
type client struct {
	net.Conn // socket, or TLS over it
	socket   *socket.Conn
	server   *Server
	peer     netip.Addr
	peerText string
	scheme   string
	accepted socket.Moment
	surplus  bool // it came past the limit, and is only to be refused
	seated   bool // guarded by the server's lock

	waitingSince atomic.Int64 // a socket.Moment: when it was accepted, or its last request ended

	phase    atomic.Int32
	served   atomic.Bool
	deadline socket.Moment // of the phase, if it has one; 0 until a head needs a second read
	lastRead []byte        // still in fasthttp's buffer
	readErr  error
	ending   ending
	expected *Exchange // begun by Expect, for Handle to go on with
}

func newClient(s *Server, conn net.Conn) *client {
	c := &client{socket: socket.New(conn), server: s, scheme: "http", peerText: "unknown", accepted: socket.Now()}
	c.Conn, c.deadline = c.socket, c.accepted.Add(s.limits.head)
	c.waitingSince.Store(int64(c.accepted))
	c.socket.ReadPatience, c.socket.WritePatience = c.readPatience, c.writePatience
	if s.config.TLS != nil {
		c.Conn, c.scheme = tls.Server(c.socket, s.config.TLS), "https"
	}
	if tcp, ok := conn.RemoteAddr().(*net.TCPAddr); ok {
		c.peer = tcp.AddrPort().Addr().Unmap().WithZone("")
		c.peerText = c.peer.String()
	}
	return c
}

func (c *client) readPatience(since, now socket.Moment) (socket.Moment, error) {
	switch c.phase.Load() {
	case handling:
		return socket.Before(since.Add(c.server.limits.stall), now)
	case tunnelling:
		return socket.Forever(since, now) // the upstream's side keeps the time
	case closing:
		return socket.Before(min(c.deadline, since.Add(lingerSilence)), now)
	}
	if c.deadline == 0 {
		c.deadline = since.Add(c.server.limits.head)
	}
	return socket.Before(c.deadline, now)
}

func (c *client) writePatience(since, now socket.Moment) (socket.Moment, error) {
	if c.phase.Load() == closing {
		return socket.Before(since.Add(lingerSilence), now)
	}
	return socket.Before(since.Add(c.server.limits.stall), now)
}

func (c *client) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.lastRead, c.readErr = p[:n], err
	if n > 0 && c.phase.CompareAndSwap(awaitingRequest, readingHead) && !c.surplus {
		c.deadline = 0 // most heads come in one read, and need no look at the clock
	}
	return n, err
}

// Write swallows what fasthttp has to say. Replies go through send.
func (c *client) Write(p []byte) (int, error) { return len(p), nil }

func (c *client) send(p []byte) error {
	if len(p) == 0 {
		return nil
	}
	_, err := c.Conn.Write(p)
	if err != nil {
		c.ending = endReset
		c.socket.Reset() // nothing may follow a partial write
	}
	return err
}

// stopSending shows the client that its reply is incomplete, ahead of Close.
func (c *client) stopSending() {
	if c.ending == endReset {
		c.socket.Reset()
	} else {
		_ = c.socket.CloseWrite() // most likely it has gone
	}
}

// beginRequest reports false if a drain or a new connection has claimed the connection first.
func (c *client) beginRequest() bool { return c.phase.Swap(handling) != dismissed }

// readAsHead reads a body that is not forwarded under the limits of a head,
// since its sender may have no key. It reports false if the connection was claimed.
func (c *client) readAsHead(read func()) bool {
	now := socket.Now()
	c.deadline = now.Add(c.server.limits.head)
	c.waitingSince.Store(int64(now))
	c.phase.Store(readingHead)
	read()
	return c.beginRequest()
}

func (c *client) awaitRequest() {
	now := socket.Now()
	c.deadline = now.Add(c.server.limits.idle)
	c.waitingSince.Store(int64(now))
	c.served.Store(true)
	c.phase.Store(awaitingRequest)
}

func (c *client) dismissIfIdle() {
	if c.phase.Load() != awaitingRequest || !c.served.Load() && socket.Now() < c.accepted.Add(firstRequestGrace) {
		return
	}
	if c.phase.CompareAndSwap(awaitingRequest, dismissed) {
		c.socket.Drop()
	}
}

// Close is fasthttp's last call on the connection.
func (c *client) Close() error {
	c.deadline = socket.Now().Add(lingerTotal)
	c.waitingSince.Store(int64(socket.Now()))
	c.phase.Store(closing)
	switch c.ending {
	case endReset:
		c.socket.Reset()
		return nil
	case endPlainly:
		return c.Conn.Close()
	case endLingering:
		if secure, ok := c.Conn.(*tls.Conn); ok {
			_ = secure.CloseWrite()
		}
	}
	if c.socket.CloseWrite() == nil {
		_, _ = io.Copy(io.Discard, c.socket)
	}
	return c.socket.Close()
}
