package relay

import (
	"bytes"
	"errors"

	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
)

// tunnel finishes the 101 in x.out, and copies both ways until either side ends.
func (x *Exchange) tunnel() error {
	x.out = wire.AppendField(append(x.out, webSocketLine...), "X-Request-Id", x.RequestID())
	x.out = append(x.out, "\r\n"...)
	x.closes, x.client.ending = true, endLingering
	x.client.phase.Store(tunnelling)
	x.startUpload(x.pumpFrames)
	defer x.dropUpstream()
	if err := x.streamBody(false); !errors.Is(err, errClientGone) {
		return err
	}
	return nil
}

func (x *Exchange) pumpFrames(buffer *pumpBuffer) bool {
	// Frames that came in one read with the handshake are in fasthttp's buffer.
	_, early, _ := bytes.Cut(x.client.lastRead, x.parsed.RawHeaders())
	for open := len(early) == 0 || x.sendUpstream(early); open; {
		n, err := x.client.Conn.Read(buffer.data[:])
		open = (n == 0 || x.sendUpstream(buffer.data[:n])) && err == nil
	}
	// The upstream may still have a close frame to send.
	_ = x.conn.Socket.CloseWrite()
	return false
}
