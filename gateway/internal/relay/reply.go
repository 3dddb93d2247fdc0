package relay

import (
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
)

// Reply sends the gateway's own answer, and discards any from the upstream.
// fields holds whole header lines. Once a request is answered it does nothing.
func (x *Exchange) Reply(status int, contentType string, fields, body []byte) {
	if x.answered {
		return
	}
	x.answered = true
	x.dropUpstream()

	out := strconv.AppendInt(append(x.out[:0], "HTTP/1.1 "...), int64(status), 10)
	out = append(append(append(out, ' '), http.StatusText(status)...), "\r\n"...)
	out = wire.AppendField(out, "Date", currentDate())
	if contentType != "" {
		out = wire.AppendField(out, "Content-Type", contentType)
	}
	if allowsLength(status) && status != http.StatusNotModified {
		out = strconv.AppendInt(append(out, "Content-Length: "...), int64(len(body)), 10)
		out = append(out, "\r\n"...)
	}
	x.out = x.endHead(append(out, fields...))
	if x.isBodiless(status) {
		body = nil
	}
	if x.write(body) == nil {
		_ = x.flush() // a failure closes the connection
	}
}

// maxGathered is the most that is copied together to save a write.
const maxGathered = 32 << 10

// write adds p to what the next flush sends, or else sends both from where they lie.
func (x *Exchange) write(p []byte) error {
	if len(x.out)+len(p) <= maxGathered {
		x.out = append(x.out, p...)
		return nil
	}
	pending := x.out
	x.out = x.out[:0]
	if x.client.Conn == x.client.socket { // not TLS
		pending, p = x.client.socket.Offer(pending, p)
	}
	if err := x.client.send(pending); err != nil {
		return err
	}
	return x.client.send(p)
}

func (x *Exchange) flush() error {
	pending := x.out
	x.out = x.out[:0]
	return x.client.send(pending)
}

type formattedDate struct {
	second int64
	text   string
}

var lastDate atomic.Pointer[formattedDate]

func currentDate() string {
	now, date := time.Now(), lastDate.Load()
	if date == nil || date.second != now.Unix() {
		date = &formattedDate{now.Unix(), now.UTC().Format(http.TimeFormat)}
		lastDate.Store(date)
	}
	return date.text
}
