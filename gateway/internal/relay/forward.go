package relay

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/pool"
	"github.com/tollgate-gw/tollgate/gateway/internal/socket"
)

// The ways Forward fails. What is wrapped around them names upstream addresses,
// so it is for the log and not for the client.
var (
	ErrUnavailable = errors.New("the upstream is unavailable")
	ErrTimeout     = errors.New("the upstream did not answer in time")
	ErrClientBody  = errors.New("the request's body is broken or incomplete")
)

var (
	errOutOfTurn = errors.New("the exchange is not at this step")
	errHalted    = errors.New("the gateway is shutting down")
	errUnasked   = errors.New("it switched to a protocol that was not asked for")
)

// lookEvery is how often a wait on the upstream checks that it is still wanted.
const lookEvery = 500 * time.Millisecond

// Forward sends the request, with the header lines in fields added, and returns
// once the head of the final reply or of a 101 is read. Only peers in trusted
// may say where the request came from. A client that leaves meanwhile does not
// end the call, because the upstream does the work all the same.
func (x *Exchange) Forward(u *Upstream, fields []byte, trusted []netip.Prefix) error {
	if x.upstream != nil || x.answered || x.hasBody() && x.upload.source == nil {
		return fmt.Errorf("%w: %w", ErrUnavailable, errOutOfTurn)
	}
	x.upstream = u
	if !x.readOpening() {
		return ErrClientBody
	}
	need := pool.Probed
	if x.canResend() {
		need = pool.Any
	}
	x.forwardedAt = socket.Now()
	for halted, now := x.client.server.halted, x.forwardedAt; ; need, now = pool.Fresh, socket.Now() {
		conn, err := u.pool.Get(halted, need, now)
		if err != nil {
			return fmt.Errorf("%w: %w", ErrUnavailable, err)
		}
		x.conn = conn
		x.upload.sentAt.Store(int64(conn.TakenAt))
		if err = x.roundTrip(fields, trusted); err == nil {
			conn.Answered()
			x.forwarded, x.brokenOff = true, x.upload.explains(x.reply.Status)
			return nil
		}
		// This comes before dropUpstream, which breaks the upload too, as a halt does.
		x.brokenOff = halted.Err() == nil && (x.upload.broken.Load() || x.upload.isStalled())
		x.dropUpstream()
		switch {
		case x.brokenOff:
			return ErrClientBody
		case errors.Is(err, os.ErrDeadlineExceeded):
			x.blame(conn, ErrTimeout)
			return fmt.Errorf("%w: %s was silent for %s", ErrTimeout, conn.Host(), u.timeout)
		case errors.Is(err, errHalted):
		case need == pool.Any && conn.Reused && !x.in.Received():
			continue // most likely it was closed as idle while the request was on its way
		default:
			x.blame(conn, err)
		}
		return fmt.Errorf("%w: %s: %w", ErrUnavailable, conn.Host(), err)
	}
}

// BrokenOff reports whether the request reached the upstream and then failed by
// the client's doing: its body broke off, or stalled until either side gave up.
// Forward has then returned ErrClientBody, or the upstream's error reply.
func (x *Exchange) BrokenOff() bool { return x.brokenOff }

// blame counts a failure against an address only if it was given the whole
// request. Otherwise a slow or oversize upload could take it out of service.
func (x *Exchange) blame(conn *pool.Conn, cause error) {
	if x.upload.complete.Load() {
		conn.Failed(cause)
	}
}

func (x *Exchange) canResend() bool {
	switch string(x.method) {
	case http.MethodGet, http.MethodHead, http.MethodOptions:
		return !x.hasBody()
	}
	return false
}

func (x *Exchange) wantsWebSocket() bool {
	return x.request.WebSocket && string(x.method) == http.MethodGet && !x.http10 && !x.hasBody()
}

func (x *Exchange) roundTrip(fields []byte, trusted []netip.Prefix) error {
	x.in.Reset(x.conn.ReadWriter)
	x.conn.Socket.ReadPatience, x.conn.Socket.WritePatience = x.headPatience, x.headPatience
	x.out = append(x.appendRequestHead(x.out[:0], fields, trusted), x.opening...)
	if err := x.sendRequest(); err != nil {
		return err
	}
	for {
		if err := x.reply.Read(&x.in); err != nil {
			return err
		}
		switch status := x.reply.Status; {
		case status == http.StatusSwitchingProtocols:
			if !x.wantsWebSocket() || !x.reply.WebSocket {
				return errUnasked
			}
			x.body.ExpectUntilClose()
		case status < http.StatusOK:
			x.passInterim()
			continue
		case x.isBodiless(status):
			x.body.ExpectNothing()
		default:
			x.body.Expect(&x.reply.Head)
		}
		return nil
	}
}

func (x *Exchange) sendRequest() error {
	if x.upload.complete.Load() {
		return x.conn.Ask(x.out)
	}
	_, err := x.conn.Write(x.out)
	if err == nil {
		x.startUpload(x.pumpBody)
	}
	return err
}

// Waited is the time since Forward began.
func (x *Exchange) Waited() time.Duration { return time.Duration(socket.Now() - x.forwardedAt) }

func (x *Exchange) passInterim() {
	// The client has had a 100 from us if it wanted one.
	if !x.http10 && x.reply.Status != http.StatusContinue {
		x.out = append(x.appendReplyHead(x.out[:0], nil), "\r\n"...)
		began := socket.Now()
		_ = x.client.send(x.out) // Relay will find the connection closed
		// A client that is slow to read must not use up the upstream's time.
		x.upload.sentAt.Add(int64(socket.Now() - began))
	}
}

// awaitHead gives the upstream its Timeout from the last thing sent to it. The
// clock stands still while it is the client that is slow.
func (x *Exchange) awaitHead(_, now socket.Moment) (socket.Moment, error) {
	if x.client.server.halted.Err() != nil {
		return 0, errHalted
	}
	from := now
	if !x.upload.awaitsClient.Load() {
		from = socket.Moment(x.upload.sentAt.Load())
	}
	return socket.Before(min(from.Add(x.upstream.timeout), now.Add(lookEvery)), now)
}

// dropUpstream closes the upstream's connection, if it is still held.
func (x *Exchange) dropUpstream() {
	if x.conn != nil {
		x.conn.Socket.Drop()
		x.stopUpload()
		x.conn = nil
	}
}

// releaseUpstream follows a reply that was read to its end.
func (x *Exchange) releaseUpstream() {
	if x.reply.Close || x.body.EndsAtClose() || x.in.Buffered() > 0 || !x.uploadDelivered() {
		x.dropUpstream()
		return
	}
	x.conn.Release()
	x.conn = nil
}
