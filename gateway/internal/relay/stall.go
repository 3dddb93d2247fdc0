package relay

import (
	"net/http"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/socket"
)

// An upstream may give up on a body before the gateway does. That is the client's
// doing if it had stalled: been silent for stallAfter, or fallen that far behind
// a pace of one byte in each slowestByte.
const stallAfter, slowestByte = 250 * time.Millisecond, time.Millisecond

// noteProgress follows each read of the body, which brought n bytes.
func (u *upload) noteProgress(n int) {
	now, dueAt := socket.Now(), socket.Moment(u.dueAt.Load())
	if now > dueAt {
		u.hasStalled.Store(true)
	}
	u.dueAt.Store(int64(min(dueAt.Add(time.Duration(n)*slowestByte), now.Add(stallAfter))))
}

func (u *upload) isStalled() bool {
	return u.awaitsClient.Load() && socket.Now() > socket.Moment(u.dueAt.Load())
}

// explains reports whether a reply with this status is most likely the upstream
// giving up on the body. Other refusals, such as 401 and 413, are its own.
func (u *upload) explains(status int) bool {
	if status == http.StatusRequestTimeout {
		return u.awaitsClient.Load() || u.hasStalled.Load()
	}
	return (status == http.StatusBadRequest || status >= http.StatusInternalServerError) && u.isStalled()
}
