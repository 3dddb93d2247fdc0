package relay

import (
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/socket"
	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
)

const (
	// prefetched is how much of a sized body fasthttp waits for before it calls
	// the handler. It cannot be made 0.
	prefetched = 1
	// A body up to smallBody goes out in one write with its head.
	smallBody = 16 << 10
	// An unwanted body up to skippableBody is read, to keep the connection.
	skippableBody = 256 << 10
	// lastWriteGrace lets an upload report a write that its reply has overtaken.
	lastWriteGrace = 50 * time.Millisecond
)

type pumpBuffer struct {
	data   [32 << 10]byte
	framed []byte
}

var pumpBuffers = sync.Pool{New: func() any { return new(pumpBuffer) }}

// An upload is what flows from the client to the upstream. A goroutine of its
// own pumps a large one, so that the reply can be read meanwhile.
type upload struct {
	source  io.Reader // fasthttp's stream; nil until a 100 Continue is out
	touched bool      // some of source has been asked for
	pump    chan bool // while a pump runs; yields whether it delivered everything

	complete     atomic.Bool // source has been read to its end
	broken       atomic.Bool
	awaitsClient atomic.Bool
	sentAt       atomic.Int64 // a socket.Moment: when a write last began or ended
	dueAt        atomic.Int64 // a socket.Moment: past it, a client that is waited for has stalled
	hasStalled   atomic.Bool  // at any time so far
	keepsReply   atomic.Bool  // the reply is wanted even if the body breaks
}

// readOpening reads the whole of a small body, or what is in hand of a large one.
func (x *Exchange) readOpening() bool {
	x.opening, x.upload.touched = x.opening[:0], true
	size := x.request.Length
	if size <= 0 {
		return true
	}
	if size > smallBody {
		size = prefetched
	}
	x.opening = slices.Grow(x.opening, int(size))[:size]
	_, err := io.ReadFull(x.upload.source, x.opening)
	x.upload.complete.Store(err == nil && size == x.request.Length)
	return err == nil
}

func (x *Exchange) startUpload(pump func(*pumpBuffer) bool) {
	x.conn.Socket.WritePatience = socket.Forever // the reading side keeps the time
	done := make(chan bool, 1)
	x.upload.pump = done
	go func() {
		buffer := pumpBuffers.Get().(*pumpBuffer)
		defer pumpBuffers.Put(buffer)
		delivered := false
		defer func() {
			if x.client.server.notePanic(nil, recover()) {
				x.conn.Socket.Drop()
			}
			done <- delivered
		}()
		delivered = pump(buffer)
	}()
}

func (x *Exchange) pumpBody(buffer *pumpBuffer) bool {
	u := &x.upload
	u.dueAt.Store(int64(socket.Now().Add(stallAfter)))
	for left := x.request.Length - int64(len(x.opening)); ; {
		u.awaitsClient.Store(true)
		n, err := u.source.Read(buffer.data[:])
		u.noteProgress(n)
		left -= int64(n)
		data, ended := buffer.data[:n], errors.Is(err, io.EOF) && left <= 0
		if x.request.Chunked && (err == nil || ended) {
			data, err = x.frameUpload(buffer, data, ended)
		} else if ended {
			err = nil
		}
		if err != nil {
			// Closing is the only way to tell the upstream that the body is not whole.
			u.broken.Store(true)
			if !u.keepsReply.Load() || x.conn.Socket.CloseWrite() != nil {
				x.conn.Socket.Drop()
			}
			return false
		}
		u.complete.Store(ended)
		// After a failed write the connection stays, as a reply may be waiting on it.
		if sent := x.sendUpstream(data); !sent || ended {
			return sent
		}
	}
}

func (x *Exchange) frameUpload(buffer *pumpBuffer, data []byte, last bool) ([]byte, error) {
	framed := buffer.framed[:0]
	if len(data) > 0 {
		framed = append(append(wire.AppendChunkSize(framed, len(data)), data...), "\r\n"...)
	}
	if last {
		trailers, err := wire.ScanFields(nil, x.parsed.TrailerHeader())
		if err != nil {
			return nil, err
		}
		framed = appendLastChunk(framed, trailers, x.passesUpstream)
	}
	buffer.framed = framed
	return framed, nil
}

func appendLastChunk(out []byte, trailers []wire.Field, passes func(*wire.Field) bool) []byte {
	out = append(out, "0\r\n"...)
	for i := range trailers {
		if passes(&trailers[i]) {
			out = append(out, trailers[i].Line...)
		}
	}
	return append(out, "\r\n"...)
}

func (x *Exchange) sendUpstream(data []byte) bool {
	began := socket.Now()
	x.upload.sentAt.Store(int64(began))
	x.upload.awaitsClient.Store(false)
	_, err := x.conn.Write(data)
	ended := socket.Now()
	x.upload.sentAt.Store(int64(ended))
	x.upload.dueAt.Add(int64(ended - began)) // that wait was not for the client
	return err == nil
}

// uploadDelivered reports whether the upstream was sent the whole request. If
// so, no pump is running.
func (x *Exchange) uploadDelivered() bool {
	u := &x.upload
	if complete := u.complete.Load(); !complete || u.pump == nil {
		return complete
	}
	select {
	case delivered := <-u.pump:
		u.pump = nil
		return delivered
	case <-time.After(lastWriteGrace):
		return false
	}
}

// stopUpload joins the pump. The upstream's connection must be closed already.
func (x *Exchange) stopUpload() {
	if x.upload.pump != nil {
		x.client.socket.Interrupt()
		<-x.upload.pump
		x.client.socket.Resume()
		x.upload.pump = nil
	}
}

// canFinishBody reports whether the next request's start is within easy reach.
func (x *Exchange) canFinishBody() bool {
	u := &x.upload
	return u.complete.Load() || !u.touched && u.source != nil && !x.request.Chunked && x.request.Length <= skippableBody
}

// skipBody reads past a body that nobody wanted, and reports whether it got there.
func (x *Exchange) skipBody() bool {
	if x.upload.complete.Load() {
		return true
	}
	whole := false
	return x.client.readAsHead(func() {
		n, err := io.Copy(io.Discard, x.upload.source)
		whole = err == nil && n == x.request.Length
	}) && whole
}
