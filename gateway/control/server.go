package control

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
)

// MaxConnections is how many the control listener keeps open.
const MaxConnections = 2048

// A Server keeps the control listener within its limits.
type Server struct {
	http    *http.Server
	handler http.Handler
	log     *slog.Logger

	maxConnections int
	stall          time.Duration // for any progress on a reply
	calls          atomic.Int64

	mu      sync.Mutex
	open    int
	waiting map[net.Conn]time.Time // for a request's head, and since when
}

// NewServer returns a server that is not listening yet.
func NewServer(handler http.Handler, log *slog.Logger) *Server {
	s := &Server{handler: handler, log: log, maxConnections: MaxConnections, stall: time.Minute, waiting: map[net.Conn]time.Time{}}
	s.http = &http.Server{
		Handler: http.HandlerFunc(s.serveCall), ConnState: s.track, ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: time.Minute, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 64 << 10,
	}
	return s
}

// Serve accepts connections until Shutdown.
func (s *Server) Serve(listener net.Listener) error {
	return s.http.Serve(impatientListener{listener, s.stall})
}

// Shutdown waits for calls until ctx ends, and then cuts them off.
func (s *Server) Shutdown(ctx context.Context) error {
	defer s.http.Close()
	return s.http.Shutdown(ctx)
}

// serveCall lets calls have half of the connections, so that there are others
// to refuse more on, and for probes.
func (s *Server) serveCall(w http.ResponseWriter, r *http.Request) {
	defer s.calls.Add(-1)
	most, path := s.maxConnections/2, r.URL.Path
	if s.calls.Add(1) > int64(most) && path != "/healthz" && path != "/readyz" && path != "/metrics" {
		w.Header().Set("Retry-After", "1")
		w.Header().Set("Connection", "close")
		writeProblem(w, problem.New(http.StatusServiceUnavailable, "overloaded", fmt.Sprintf("This node has %d control calls in flight.", most)))
		return
	}
	reply := &watchedReply{ResponseWriter: w}
	defer func() {
		value := recover()
		if value == nil {
			return
		}
		if err, _ := value.(error); !errors.Is(err, http.ErrAbortHandler) {
			s.log.Error("panic while serving a control call", "panic", value, "stack", string(debug.Stack()))
		}
		if reply.begun {
			panic(http.ErrAbortHandler) // a broken connection keeps a part from passing for the whole
		}
		clear(w.Header())
		writeProblem(w, panicProblem())
	}()
	s.handler.ServeHTTP(reply, r)
}

func panicProblem() *problem.Problem {
	return problem.New(http.StatusInternalServerError, "internal_error", meter.ErrPanic.Error())
}

// track makes room for a connection past the limit by closing the one that has
// waited longest for a request, which may be the new one itself.
func (s *Server) track(conn net.Conn, state http.ConnState) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.waiting, conn)
	switch state {
	case http.StateClosed, http.StateHijacked:
		s.open--
	case http.StateIdle:
		s.waiting[conn] = time.Now()
	case http.StateNew:
		s.waiting[conn] = time.Now()
		if s.open++; s.open <= s.maxConnections {
			return
		}
		oldest := conn
		for other, since := range s.waiting {
			if since.Before(s.waiting[oldest]) {
				oldest = other
			}
		}
		delete(s.waiting, oldest)
		_ = oldest.Close() // it may be closed already
	}
}

type watchedReply struct {
	http.ResponseWriter
	begun bool
}

func (r *watchedReply) Unwrap() http.ResponseWriter { return r.ResponseWriter }

func (r *watchedReply) WriteHeader(status int) {
	r.begun = true
	r.ResponseWriter.WriteHeader(status)
}

func (r *watchedReply) Write(p []byte) (int, error) {
	r.begun = true
	return r.ResponseWriter.Write(p)
}

// An impatientListener's connections fail once the client stops reading. One
// deadline for a whole reply would cut off a long export.
type impatientListener struct {
	net.Listener
	stall time.Duration
}

func (l impatientListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &impatientConn{conn, l.stall}, nil
}

type impatientConn struct {
	net.Conn
	stall time.Duration
}

func (c *impatientConn) Write(p []byte) (written int, err error) {
	for piece := range slices.Chunk(p, 64<<10) {
		_ = c.SetWriteDeadline(time.Now().Add(c.stall)) // if closed, the write says so
		n, err := c.Conn.Write(piece)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}

// CloseWrite lets net/http get a refusal to a client that is still sending.
func (c *impatientConn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return nil
}
