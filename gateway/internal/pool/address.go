package pool

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"net/url"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/socket"
)

// An address is one of an upstream's URLs.
type address struct {
	host     string // for the Host header
	endpoint string // for dialling
	tls      *tls.Config
	limits   Limits
	log      *slog.Logger

	downUntil  atomic.Int64 // a socket.Moment, or 0 while the address is up
	failures   atomic.Int32
	failsCheck atomic.Bool

	mu     sync.Mutex
	idle   []*Conn // oldest first
	closed bool
}

// A Conn is a connection to one address. Its user ends with Release or
// Socket.Drop.
type Conn struct {
	io.ReadWriter // Socket, or TLS over it
	Socket        *socket.Conn
	Reused        bool
	TakenAt       socket.Moment // by its present user, after any dialling

	address   *address
	idleSince socket.Moment
}

func newAddress(target *url.URL, roots *x509.CertPool, limits Limits, log *slog.Logger) *address {
	a := &address{host: target.Host, limits: limits, log: log}
	port := "80"
	if target.Scheme == "https" {
		port = "443"
		a.tls = &tls.Config{
			ServerName:         target.Hostname(),
			RootCAs:            roots,
			NextProtos:         []string{"http/1.1"},
			ClientSessionCache: tls.NewLRUClientSessionCache(1),
		}
	}
	a.endpoint = net.JoinHostPort(target.Hostname(), cmp.Or(target.Port(), port))
	return a
}

func (a *address) dial(ctx context.Context) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, a.limits.Dial)
	defer cancel()
	tcp, err := new(net.Dialer).DialContext(ctx, "tcp", a.endpoint)
	if err != nil {
		return nil, err
	}
	plain := socket.New(tcp)
	if a.tls == nil {
		return &Conn{ReadWriter: plain, Socket: plain, TakenAt: socket.Now(), address: a}, nil
	}
	secure := tls.Client(plain, a.tls)
	if err := secure.HandshakeContext(ctx); err != nil {
		plain.Drop()
		return nil, fmt.Errorf("TLS handshake with %s: %w", a.endpoint, err)
	}
	return &Conn{ReadWriter: secure, Socket: plain, TakenAt: socket.Now(), address: a}, nil
}

// takeIdle prefers the newest connection, so that a surplus ages out.
func (a *address) takeIdle(need Need, now socket.Moment) *Conn {
	for need != Fresh {
		a.mu.Lock()
		last := len(a.idle) - 1
		if last < 0 {
			a.mu.Unlock()
			break
		}
		c := a.idle[last]
		a.idle[last], a.idle = nil, a.idle[:last]
		a.mu.Unlock()
		if need == Any && now < c.idleSince.Add(a.limits.Trusted) || !c.Socket.Readable() {
			c.TakenAt = now
			return c
		}
		c.Socket.Drop()
	}
	return nil
}

// expireIdle drops old connections until ctx ends, and then all of them.
func (a *address) expireIdle(ctx context.Context) {
	tick := time.NewTicker(a.limits.IdleAge / 8)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			a.dropIdleBefore(socket.Now().Add(-a.limits.IdleAge))
		case <-ctx.Done():
			a.mu.Lock()
			a.closed = true
			a.mu.Unlock()
			a.dropIdleBefore(math.MaxInt64)
			return
		}
	}
}

func (a *address) dropIdleBefore(cutoff socket.Moment) {
	a.mu.Lock()
	count := 0
	for count < len(a.idle) && a.idle[count].idleSince < cutoff {
		count++
	}
	old := slices.Clone(a.idle[:count])
	a.idle = slices.Delete(a.idle, 0, count)
	a.mu.Unlock()
	for _, c := range old {
		c.Socket.Drop()
	}
}

// Host is the host, with any port, of the URL that c was dialled for.
func (c *Conn) Host() string { return c.address.host }

// Ask writes a whole request, whose reply must be read next.
func (c *Conn) Ask(request []byte) error {
	// A server may refuse a new connection before it is asked anything.
	if c.Reused && c.address.tls == nil {
		return c.Socket.Ask(request)
	}
	_, err := c.Write(request)
	return err
}

// Release keeps c for another request. Its last reply must have been read to
// the end, and no further.
func (c *Conn) Release() {
	a := c.address
	c.Socket.ReadPatience, c.Socket.WritePatience = socket.Never, socket.Never
	keep := a.tls == nil || c.decryptedAll()
	c.Reused, c.idleSince = true, socket.Now()
	a.mu.Lock()
	if keep = keep && !a.closed && len(a.idle) < a.limits.MaxIdle; keep {
		a.idle = append(a.idle, c)
	}
	a.mu.Unlock()
	if !keep {
		c.Socket.Drop()
	}
}

// decryptedAll looks for bytes that TLS has taken from the socket, where no
// probe would see them. The socket's own reads must be failing at once.
func (c *Conn) decryptedAll() bool {
	n, err := c.Read(make([]byte, 1))
	return n == 0 && errors.Is(err, os.ErrDeadlineExceeded)
}
