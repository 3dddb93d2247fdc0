package relay

import (
	"net"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/socket"
)

const (
	// DefaultMaxConnections is what [Config.MaxConnections] is by default.
	DefaultMaxConnections = 10_000
	// Up to maxSurplus connections past the limit are kept, briefly, to be told so.
	maxSurplus      = 256
	surplusPatience = 2 * time.Second
	// A new connection displaces the one that has waited longest of this many.
	candidates = 16
)

func (s *Server) admit(conn net.Conn) {
	c := newClient(s, conn)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.draining.Load():
		c.socket.Drop()
		return
	case s.seated < s.config.MaxConnections || s.displace():
		c.seated = true
		s.seated++
	case len(s.clients)-s.seated < maxSurplus:
		c.surplus, c.deadline = true, c.accepted.Add(surplusPatience)
	default:
		c.socket.Drop()
		return
	}
	s.clients[c] = struct{}{}
	go s.serveClient(c)
}

func (s *Server) serveClient(c *client) {
	defer func() {
		if s.notePanic(nil, recover()) {
			c.socket.Reset()
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.unseat(c)
		delete(s.clients, c)
	}()
	_ = s.parser.ServeConn(c) // the client has had its answer, and the error could quote a key
}

func (s *Server) unseat(c *client) {
	if c.seated {
		c.seated = false
		s.seated--
	}
}

// displace closes a connection on which the gateway has been waiting for the
// client, so that idle and slow ones cannot keep out those with work.
func (s *Server) displace() bool {
	var (
		oldest *client
		was    phase
		seen   int
	)
	before := int64(socket.Now().Add(-s.limits.settle))
	for c := range s.clients {
		p, since := c.phase.Load(), c.waitingSince.Load()
		if !c.seated || since > before || p != awaitingRequest && p != readingHead && p != closing {
			continue
		}
		if oldest == nil || since < oldest.waitingSince.Load() {
			oldest, was = c, p
		}
		if seen++; seen == candidates {
			break
		}
	}
	if oldest == nil || !oldest.phase.CompareAndSwap(was, dismissed) {
		return false
	}
	oldest.socket.Drop()
	s.unseat(oldest)
	return true
}
