package wire

import "bytes"

// A Kind says what a field's name means to the gateway.
type Kind uint8

// The kinds. Most are named after their one field.
const (
	Ordinary Kind = iota
	Host
	ContentLength
	TransferEncoding
	Trailer
	Connection
	TE
	Upgrade
	HopByHop // the other fields that concern one connection only
	Expect
	Authorization
	APIKey
	MethodOverride // X-HTTP-Method-Override and its like
	RequestID
	Tollgate // X-Tollgate-*
	ForwardedFor
	ForwardedProto
	ForwardedHost
	Provenance // Forwarded, X-Real-IP and the other X-Forwarded-*
	// Disguised is one of the names above with "_" or "." for "-", which CGI and
	// its heirs cannot tell from the real one.
	Disguised
)

func kindOf(name []byte) Kind {
	var room [24]byte // longer than every whole name below
	folded, disguised := room[:min(len(name), len(room))], false
	for i := range folded {
		if folded[i] = lower(name[i]); folded[i] == '_' || folded[i] == '.' {
			folded[i], disguised = '-', true
		}
	}
	kind := kindOfFolded(folded)
	// These two are judged by their values, however their names are spelled.
	if disguised && kind != Ordinary && kind != APIKey && kind != MethodOverride {
		return Disguised
	}
	return kind
}

func kindOfFolded(name []byte) Kind {
	switch string(name) {
	case "host":
		return Host
	case "content-length":
		return ContentLength
	case "transfer-encoding":
		return TransferEncoding
	case "trailer":
		return Trailer
	case "connection":
		return Connection
	case "te":
		return TE
	case "upgrade":
		return Upgrade
	case "keep-alive", "proxy-connection", "proxy-authenticate", "proxy-authorization", "http2-settings":
		return HopByHop
	case "expect":
		return Expect
	case "authorization":
		return Authorization
	case "x-api-key":
		return APIKey
	case "x-http-method-override", "x-http-method", "x-method-override":
		return MethodOverride
	case "x-request-id":
		return RequestID
	case "x-forwarded-for":
		return ForwardedFor
	case "x-forwarded-proto":
		return ForwardedProto
	case "x-forwarded-host":
		return ForwardedHost
	case "forwarded", "x-real-ip":
		return Provenance
	}
	switch {
	case bytes.HasPrefix(name, []byte("x-tollgate-")):
		return Tollgate
	case bytes.HasPrefix(name, []byte("x-forwarded-")):
		return Provenance
	}
	return Ordinary
}
