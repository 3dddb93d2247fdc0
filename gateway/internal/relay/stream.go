package relay

import (
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/tollgate-gw/tollgate/gateway/internal/socket"
	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
)

var (
	errClientGone = errors.New("the client has gone")
	errIdle       = errors.New("the stream was silent for its idle timeout")
)

// Relay sends the upstream's reply on, with the header lines in fields in place
// of any of the same name, and returns when the body or the WebSocket has ended.
//
// For a chunked reply beforeEnd, unless nil, is called after the trailers are read
// and before the client can see the end. Its error, like any other, leaves the
// client with a reply that is visibly cut short.
func (x *Exchange) Relay(fields []byte, beforeEnd func() error) error {
	if !x.forwarded || x.answered {
		return errOutOfTurn
	}
	x.answered = true
	x.conn.Socket.ReadPatience = x.streamPatience
	x.out = x.appendReplyHead(x.out[:0], fields)
	if x.reply.Status == http.StatusSwitchingProtocols {
		return x.tunnel()
	}

	// Until the end is reached, even a panic must not pass for a whole reply.
	x.client.ending = endBroken
	unsized := x.MayHaveTrailers() || x.body.EndsAtClose()
	inChunks := unsized && !x.http10
	if inChunks {
		x.out = append(x.out, chunkedLine...)
	} else if unsized {
		x.closes, x.client.ending = true, endReset
	}
	x.out = x.endHead(x.out)

	err := x.streamBody(inChunks)
	if err == nil {
		x.releaseUpstream()
		if beforeEnd != nil && x.MayHaveTrailers() {
			err = beforeEnd()
		}
	}
	if err != nil {
		x.dropUpstream()
		_ = x.flush() // a client that got nothing at all might send the request again
		return err
	}
	if inChunks {
		x.out = appendLastChunk(x.out, x.body.Trailers, x.passesToClient)
	}
	x.client.ending = endPlainly
	return x.flush()
}

// streamBody flushes before every wait. What came with the body's last read is
// left in x.out, so that a small reply is one write.
func (x *Exchange) streamBody(inChunks bool) error {
	for {
		data, err := x.body.Take(&x.in)
		switch {
		case err != nil:
			return fmt.Errorf("read the upstream's reply: %w", err)
		case len(data) > 0:
			if err := x.passOn(data, inChunks); err != nil {
				return fmt.Errorf("write to the client: %w", err)
			}
		case x.body.Done():
			return nil
		default:
			if ended, err := x.flushAndFill(); ended || err != nil {
				return err
			}
		}
	}
}

func (x *Exchange) passOn(data []byte, asChunk bool) error {
	if !asChunk {
		return x.write(data)
	}
	x.out = wire.AppendChunkSize(x.out, len(data))
	err := x.write(data)
	x.out = append(x.out, "\r\n"...)
	return err
}

func (x *Exchange) flushAndFill() (ended bool, err error) {
	if err := x.flush(); err != nil {
		return false, fmt.Errorf("write to the client: %w", err)
	}
	switch err = x.in.Fill(); {
	case err == nil:
		return false, nil
	case x.upload.broken.Load():
		return false, ErrClientBody
	case errors.Is(err, io.EOF) && x.body.EndsAtClose():
		return true, nil
	case errors.Is(err, io.EOF):
		err = io.ErrUnexpectedEOF
	}
	return false, fmt.Errorf("read the upstream's reply: %w", err)
}

// awaitStream waits until nothing has moved either way for the IdleTimeout. With
// nothing to write, only a look at the socket shows that the client has left.
func (x *Exchange) awaitStream(since, now socket.Moment) (socket.Moment, error) {
	nextLook := since.Add(lookEvery)
	if now >= nextLook {
		if x.client.socket.HungUp() {
			return 0, errClientGone
		}
		nextLook = now.Add(lookEvery)
	}
	idleAt := max(since, socket.Moment(x.upload.sentAt.Load())).Add(x.upstream.idleTimeout)
	switch {
	case x.client.server.halted.Err() != nil:
		return 0, errHalted
	case now >= idleAt:
		return 0, errIdle
	}
	return min(idleAt, nextLook), nil
}
