package relay

import (
	"bytes"
	"crypto/rand"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/valyala/fasthttp"

	"github.com/tollgate-gw/tollgate/gateway/internal/pool"
	"github.com/tollgate-gw/tollgate/gateway/internal/socket"
	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
)

const maxRequestID = 128

var (
	errConnect = errors.New("CONNECT is not served")
	errHead    = errors.New("HEAD must be written in capitals")
	errVersion = errors.New("only HTTP/1.1 and HTTP/1.0 are served")
)

var (
	exchanges = sync.Pool{New: func() any {
		x := &Exchange{}
		x.headPatience, x.streamPatience = x.awaitHead, x.awaitStream
		return x
	}}
	idPrefix = rand.Text()[:16] + "-"
	idCount  atomic.Uint64
)

// An Exchange is one request and its reply. It, and every slice it returns, is
// valid only during the call that it was passed to, and on that goroutine.
type Exchange struct {
	progress

	// These keep their memory from one request to the next.
	request  wire.Head
	reply    wire.Reply
	body     wire.Body
	in       wire.Reader
	id       []byte
	out      []byte
	opening  []byte // the part of the request's body that goes out with its head
	ownNames [][]byte

	headPatience, streamPatience socket.Patience
}

// progress is the part of an Exchange that starts from zero.
type progress struct {
	client                    *client
	parsed                    *fasthttp.RequestHeader
	method, host, path, query []byte // query has its "?"
	http10                    bool
	upload                    upload

	upstream    *Upstream
	forwardedAt socket.Moment
	conn        *pool.Conn // held from Forward until the reply is read or discarded
	forwarded   bool       // reply holds a final head
	brokenOff   bool       // see BrokenOff
	answered    bool       // a final head is on its way to the client
	closes      bool       // the client's connection ends with this exchange
	lastAsked   bool       // and the client said so first
}

func newExchange(c *client) *Exchange {
	x := exchanges.Get().(*Exchange)
	x.client = c
	return x
}

func (x *Exchange) readRequest(parsed *fasthttp.RequestHeader) error {
	x.parsed, x.method, x.host, x.http10 = parsed, parsed.Method(), parsed.Host(), !parsed.IsHTTP11()
	x.splitTarget(parsed.RequestURI())
	switch err := x.request.Scan(parsed.RawHeaders()); {
	case err != nil:
		return err
	case wire.EqualFold(x.method, http.MethodConnect):
		return errConnect
	case wire.EqualFold(x.method, http.MethodHead) && !x.isHead():
		return errHead // nobody could say whether its reply has a body
	case x.http10 && string(parsed.Protocol()) != "HTTP/1.0":
		return errVersion
	}
	x.lastAsked = x.request.Close || parsed.ConnectionClose()
	x.closes = x.lastAsked
	x.upload.complete.Store(!x.hasBody())
	return nil
}

func (x *Exchange) splitTarget(target []byte) {
	if target[0] != '/' && target[0] != '*' {
		_, rest, _ := bytes.Cut(target, []byte("://"))
		target = nil
		if i := bytes.IndexAny(rest, "/?#"); i >= 0 {
			target = rest[i:]
		}
	}
	x.path = target
	if i := bytes.IndexByte(target, '?'); i >= 0 {
		x.path, x.query = target[:i], target[i:]
	}
	if len(x.path) == 0 {
		x.path = []byte("/")
	}
}

func (x *Exchange) hasBody() bool { return x.request.Chunked || x.request.Length > 0 }

func (x *Exchange) isHead() bool { return string(x.method) == http.MethodHead }

// Method is the request's method.
func (x *Exchange) Method() []byte { return x.method }

// Host is the host that the client asked for, with any port.
func (x *Exchange) Host() []byte { return x.host }

// Path is the request's path as it was sent, without the query.
func (x *Exchange) Path() []byte { return x.path }

// Query is the request's query as it was sent, with its "?".
func (x *Exchange) Query() []byte { return x.query }

// ComesFrom reports whether the connection's peer is in one of the networks.
func (x *Exchange) ComesFrom(networks []netip.Prefix) bool {
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(x.client.peer) })
}

// RequestField finds a header of the request by its name, in any case. It
// returns the last value, and how many there are.
func (x *Exchange) RequestField(name string) (value []byte, count int) {
	for i := range x.request.Fields {
		if f := &x.request.Fields[i]; wire.EqualFold(f.Name, name) {
			value, count = f.Value, count+1
		}
	}
	return value, count
}

// AppendMethodOverrides appends the values of the headers that name another method.
func (x *Exchange) AppendMethodOverrides(values [][]byte) [][]byte {
	for i := range x.request.Fields {
		if f := &x.request.Fields[i]; f.Kind == wire.MethodOverride {
			values = append(values, f.Value)
		}
	}
	return values
}

// Key is the first Bearer token or X-API-Key value that is Secret, or nil.
func (x *Exchange) Key() []byte {
	for i := range x.request.Fields {
		if key := x.keyIn(&x.request.Fields[i]); key != nil {
			return key
		}
	}
	return nil
}

func (x *Exchange) keyIn(f *wire.Field) []byte {
	const scheme = "bearer"
	value := f.Value
	switch {
	case f.Kind == wire.APIKey:
	case f.Kind == wire.Authorization && len(value) > len(scheme) && wire.EqualFold(value[:len(scheme)], scheme):
		if value = wire.TrimSpace(value[len(scheme):]); len(value) == len(f.Value)-len(scheme) {
			return nil // the name of the scheme goes on
		}
	default:
		return nil
	}
	if secret := x.client.server.config.Secret; len(value) == 0 || secret == nil || !secret(value) {
		return nil
	}
	return value
}

// RequestID is the client's X-Request-Id if that is 1 to 128 visible ASCII
// bytes, and otherwise a new one. It goes upstream and into every reply.
func (x *Exchange) RequestID() []byte {
	if len(x.id) > 0 {
		return x.id
	}
	given, _ := wire.Find(x.request.Fields, "X-Request-Id")
	if len(given) > 0 && len(given) <= maxRequestID && !slices.ContainsFunc(given, isInvisible) {
		x.id = append(x.id, given...)
	} else {
		x.id = strconv.AppendUint(append(x.id, idPrefix...), idCount.Add(1), 36)
	}
	return x.id
}

func isInvisible(c byte) bool { return c <= ' ' || c > '~' }

// Status is the status of the upstream's reply, or 0 unless Forward succeeded.
func (x *Exchange) Status() int {
	if !x.forwarded {
		return 0
	}
	return x.reply.Status
}

// ReplyField finds a header of the upstream's reply by its name, in any case.
// From beforeEnd on it finds trailers too, and prefers them as the later word.
func (x *Exchange) ReplyField(name string) (value []byte, ok bool) {
	if !x.forwarded {
		return nil, false
	}
	if value, ok = wire.Find(x.body.Trailers, name); ok {
		return value, true
	}
	return wire.Find(x.reply.Fields, name)
}

// MayHaveTrailers reports whether the upstream's reply has a chunked body, which
// is when Relay calls beforeEnd.
func (x *Exchange) MayHaveTrailers() bool {
	return x.forwarded && x.reply.Chunked && !x.isBodiless(x.reply.Status)
}

func (x *Exchange) isBodiless(status int) bool {
	return status < http.StatusOK || status == http.StatusNoContent || status == http.StatusNotModified || x.isHead()
}

// finish leaves the connection ready for the next request, or marked to close.
func (x *Exchange) finish(ctx *fasthttp.RequestCtx) {
	c := x.client
	x.dropUpstream()
	if x.closes || c.ending != endPlainly || c.server.draining.Load() || !x.skipBody() {
		ctx.SetConnectionClose()
		if c.ending == endPlainly && (!x.lastAsked || !x.upload.complete.Load()) {
			c.ending = endLingering
		}
	} else {
		c.awaitRequest()
	}
	x.progress = progress{}
	x.request.Fields, x.id = x.request.Fields[:0], x.id[:0]
	x.in.Reset(nil)
	exchanges.Put(x)
}
