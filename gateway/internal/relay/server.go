// Package relay is the HTTP half of the gateway: it takes requests, sends them
// to an upstream and streams the replies back. It knows nothing of plans.
//
// fasthttp parses requests, but never answers one: its writer reorders and
// merges headers, drops interim replies and runs after the handler. Every reply
// is written here, straight to the connection.
package relay

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
)

// Config says how a Server answers. Only Handle is required.
type Config struct {
	// Handle answers a request with Reply, or with Forward and Relay.
	Handle func(*Exchange)
	// Expect runs before a 100 Continue is sent. If it calls Reply, that is the
	// answer and no body is read; otherwise Handle runs as usual.
	Expect func(*Exchange)
	// Refuse renders the relay's own errors through Reply: 400 bad_request,
	// 408 request_timeout, 431 headers_too_large, 500 internal_error and 503 overloaded.
	Refuse func(x *Exchange, status int, code, detail string)
	// Secret reports whether a Bearer token or X-API-Key value is a Tollgate
	// key. Such a header is never forwarded; any other is.
	Secret func(value []byte) bool
	TLS    *tls.Config
	Log    *slog.Logger
	// MaxConnections bounds the clients' connections. Past it one that is idle
	// or slow makes way, and if none is, the new one is refused.
	MaxConnections int
}

// clientLimits keep a slow client from holding a connection for nothing.
type clientLimits struct {
	head   time.Duration // for a whole request head, or a body that is not forwarded
	idle   time.Duration // between requests; above a load balancer's usual 60s, so that it closes first
	stall  time.Duration // for any progress on a body or a reply
	settle time.Duration // before a connection that is waited for can be displaced
}

// A Server serves the customer listener.
type Server struct {
	config Config
	limits clientLimits
	parser *fasthttp.Server

	draining atomic.Bool
	halted   context.Context // ends when a drain runs out of time
	halt     context.CancelFunc

	mu        sync.Mutex
	listeners []net.Listener
	clients   map[*client]struct{}
	seated    int // of the clients, those that count towards MaxConnections
}

// NewServer returns a server that is not listening yet.
func NewServer(config Config) *Server {
	config.Log = cmp.Or(config.Log, slog.Default())
	config.MaxConnections = cmp.Or(config.MaxConnections, DefaultMaxConnections)
	if config.TLS != nil {
		config.TLS = config.TLS.Clone()
		offered := slices.Concat(config.TLS.NextProtos, []string{"http/1.1"})
		config.TLS.NextProtos = slices.DeleteFunc(offered, func(name string) bool { return name == "h2" })
	}
	s := &Server{
		config:  config,
		limits:  clientLimits{head: 30 * time.Second, idle: 2 * time.Minute, stall: time.Minute, settle: time.Second},
		clients: map[*client]struct{}{},
	}
	s.halted, s.halt = context.WithCancel(context.Background())
	s.parser = &fasthttp.Server{
		Handler:                       s.onRequest,
		ExpectHandler:                 s.onExpect,
		ErrorHandler:                  s.onUnreadable,
		ReadBufferSize:                wire.MaxHead,
		WriteBufferSize:               256, // its replies are thrown away
		StreamRequestBody:             true,
		MaxRequestBodySize:            prefetched,
		DisablePreParseMultipartForm:  true,
		DisableHeaderNamesNormalizing: true,
		NoDefaultServerHeader:         true,
		NoDefaultContentType:          true,
		NoDefaultDate:                 true,
		LazyRequestTime:               true,
		SecureErrorLogMessage:         true,
		Logger:                        slog.NewLogLogger(config.Log.Handler(), slog.LevelDebug),
	}
	return s
}

// Serve accepts connections until Shutdown, and then returns nil.
func (s *Server) Serve(listener net.Listener) error {
	s.mu.Lock()
	s.listeners = append(s.listeners, listener)
	s.mu.Unlock()
	defer func() { _ = listener.Close() }()
	for !s.draining.Load() {
		conn, err := listener.Accept()
		var errno syscall.Errno
		switch {
		case err == nil:
			s.admit(conn)
		case s.draining.Load():
		case errors.As(err, &errno) && (errno.Temporary() || errno == syscall.ENOBUFS || errno == syscall.ENOMEM):
			s.config.Log.Warn("cannot accept a connection", "error", err)
			time.Sleep(100 * time.Millisecond)
		default:
			return err
		}
	}
	return nil
}

// Shutdown stops accepting and waits for requests, streams and WebSockets. When
// ctx ends it closes them and reports ctx's error. Either way, every call of
// Handle has returned by the time it does.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.draining.Store(true)
	for _, listener := range s.listeners {
		_ = listener.Close()
	}
	s.mu.Unlock()
	defer s.halt()

	var err error
	for s.dismissClients(err != nil) > 0 {
		if err = ctx.Err(); err != nil {
			s.halt()
		}
		time.Sleep(5 * time.Millisecond)
	}
	return err
}

// dismissClients closes the idle connections, or all, and counts those still served.
func (s *Server) dismissClients(all bool) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.clients {
		if all {
			c.socket.Reset()
		} else {
			c.dismissIfIdle()
		}
	}
	return len(s.clients)
}
