package relay

import (
	"bytes"
	"net/http"
	"net/netip"

	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
)

const (
	chunkedLine   = "Transfer-Encoding: chunked\r\n"
	webSocketLine = "Connection: Upgrade\r\nUpgrade: websocket\r\n"
)

func (x *Exchange) appendRequestHead(out, fields []byte, trusted []netip.Prefix) []byte {
	out = append(append(out, x.method...), ' ')
	out = append(append(append(out, x.path...), x.query...), " HTTP/1.1\r\n"...)
	if x.upstream.preserveHost && len(x.host) > 0 {
		out = wire.AppendField(out, "Host", x.host)
	} else {
		out = wire.AppendField(out, "Host", x.conn.Host())
	}
	isTrusted := x.ComesFrom(trusted)
	takesTrailers := false
	for i := range x.request.Fields {
		f := &x.request.Fields[i]
		switch f.Kind {
		case wire.ContentLength:
			out = append(out, f.Line...)
		case wire.TE:
			takesTrailers = takesTrailers || wire.Lists(f.Value, "trailers")
		case wire.ForwardedProto, wire.ForwardedHost, wire.Provenance:
			if isTrusted {
				out = append(out, f.Line...)
			}
		default:
			if x.passesUpstream(f) {
				out = append(out, f.Line...)
			}
		}
	}
	if x.request.Chunked {
		out = append(out, chunkedLine...)
	}
	if takesTrailers {
		out = append(out, "TE: trailers\r\nConnection: TE\r\n"...)
	}
	if x.wantsWebSocket() {
		out = append(out, webSocketLine...)
	}
	out = wire.AppendField(x.appendForwarded(out, isTrusted), "X-Request-Id", x.RequestID())
	return append(append(out, fields...), "\r\n"...)
}

// passesUpstream reports whether a header or trailer is the client's own affair.
func (x *Exchange) passesUpstream(f *wire.Field) bool {
	switch f.Kind {
	case wire.Ordinary, wire.Trailer, wire.Authorization, wire.APIKey, wire.MethodOverride:
		return !x.request.IsOption(f.Name) && x.keyIn(f) == nil
	}
	return false
}

// appendForwarded adds this hop to whatever a trusted peer has said.
func (x *Exchange) appendForwarded(out []byte, isTrusted bool) []byte {
	out = append(out, "X-Forwarded-For: "...)
	hasProto, hasHost := false, false
	for i := 0; isTrusted && i < len(x.request.Fields); i++ {
		switch f := &x.request.Fields[i]; {
		case f.Kind == wire.ForwardedFor && len(f.Value) > 0:
			out = append(append(out, f.Value...), ", "...)
		case f.Kind == wire.ForwardedProto:
			hasProto = true
		case f.Kind == wire.ForwardedHost:
			hasHost = true
		}
	}
	out = append(append(out, x.client.peerText...), "\r\n"...)
	if !hasProto {
		out = wire.AppendField(out, "X-Forwarded-Proto", x.client.scheme)
	}
	if !hasHost && len(x.host) > 0 {
		out = wire.AppendField(out, "X-Forwarded-Host", x.host)
	}
	return out
}

// appendReplyHead appends the upstream's status and headers, and then fields,
// which displace any of the same name. It leaves the head open.
func (x *Exchange) appendReplyHead(out, fields []byte) []byte {
	x.ownNames = x.ownNames[:0]
	for line := range bytes.Lines(fields) {
		name, _, _ := bytes.Cut(line, []byte(":"))
		x.ownNames = append(x.ownNames, name)
	}
	out = append(append(out, "HTTP/1.1 "...), x.reply.StatusText...)
	if len(x.reply.StatusText) == len("200") {
		out = append(out, ' ') // required even before an empty reason
	}
	out = append(out, "\r\n"...)
	for i := range x.reply.Fields {
		f := &x.reply.Fields[i]
		if f.Kind == wire.ContentLength && allowsLength(x.reply.Status) || x.passesToClient(f) {
			out = append(out, f.Line...)
		}
	}
	return append(out, fields...)
}

// passesToClient reports whether a header or trailer is the upstream's own affair.
func (x *Exchange) passesToClient(f *wire.Field) bool {
	switch f.Kind {
	case wire.ContentLength, wire.TransferEncoding, wire.Connection, wire.TE, wire.Upgrade, wire.HopByHop, wire.RequestID:
		return false
	case wire.Trailer:
		if x.http10 {
			return false
		}
	}
	for _, name := range x.ownNames {
		if wire.EqualFold(f.Name, name) {
			return false
		}
	}
	return !x.reply.IsOption(f.Name)
}

func allowsLength(status int) bool { return status >= http.StatusOK && status != http.StatusNoContent }

// endHead closes a final reply's head, and settles whether the connection stays.
func (x *Exchange) endHead(out []byte) []byte {
	x.closes = x.closes || x.client.server.draining.Load() || !x.canFinishBody()
	out = wire.AppendField(out, "X-Request-Id", x.RequestID())
	switch {
	case x.closes:
		out = append(out, "Connection: close\r\n"...)
	case x.http10:
		out = append(out, "Connection: keep-alive\r\n"...)
	}
	return append(out, "\r\n"...)
}
