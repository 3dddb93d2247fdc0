package relay

import (
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/tollgate-gw/tollgate/gateway/internal/socket"
	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
)

// maxUnwanted is the most of a reply that is read after its client has left.
const maxUnwanted = 256 << 20

var (
	errUnwanted   = errors.New("the rest of the reply is too long to read for nobody")
	errClientGone = errors.New("the client has gone")
	errIdle       = errors.New("the stream was silent for its idle timeout")
)

// Relay sends the upstream's reply on, with the header lines in fields in place
// of any of the same name, and returns when the body or the WebSocket has ended.
//
// For a chunked reply beforeEnd, unless nil, is called after the trailers are read
// and before the client can see the end. Its error, like any other, leaves the
// client with a reply that is visibly incomplete. If the client leaves, the rest
// is still read for beforeEnd, within maxUnwanted and the upstream's FinishTimeout.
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

	needsEnd := beforeEnd != nil && x.MayHaveTrailers()
	if needsEnd {
		x.upload.keepsReply.Store(true)
	}
	err := x.streamBody(inChunks)
	if err == nil || needsEnd && errors.Is(err, errClientGone) && x.discardBody() == nil {
		x.releaseUpstream()
		if needsEnd {
			err = errors.Join(err, beforeEnd())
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
				return writeFailed(err)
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

func writeFailed(err error) error {
	return fmt.Errorf("write to the client: %w: %w", errClientGone, err)
}

// discardBody reads the rest of a chunked reply whose client has left.
func (x *Exchange) discardBody() error {
	x.out = x.out[:0]
	x.client.stopSending()
	deadline := socket.Now().Add(x.upstream.finishTimeout)
	x.conn.Socket.ReadPatience = func(since, now socket.Moment) (socket.Moment, error) {
		if x.client.server.halted.Err() != nil {
			return 0, errHalted
		}
		return socket.Before(min(deadline, since.Add(x.upstream.idleTimeout), now.Add(lookEvery)), now)
	}
	for read := 0; !x.body.Done(); {
		data, err := x.body.Take(&x.in)
		if err == nil && len(data) == 0 && !x.body.Done() {
			err = x.in.Fill()
		}
		if err != nil {
			return err
		}
		if read += len(data); read > maxUnwanted {
			return errUnwanted
		}
	}
	return nil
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
		return false, writeFailed(err)
	}
	switch err = x.in.Fill(); {
	case err == nil:
		return false, nil
	case errors.Is(err, errClientGone):
		return false, err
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
