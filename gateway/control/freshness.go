package control

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/danielgtaylor/huma/v2"
)

// catchUpPatience is how long a call that reads the ledger waits for this
// node's own latest events, before it answers without them.
const catchUpPatience = 500 * time.Millisecond

// A replyHeader says of an answer what a CSV body has no place for.
type replyHeader struct{ name, doc string }

var completeHeader = replyHeader{"X-Tollgate-Complete", "false if the ledger still lacks some of what this node has recorded."}

type replyHeadersKey struct{}

func (h replyHeader) set(ctx context.Context, value string) {
	ctx.Value(replyHeadersKey{}).(http.Header).Set(h.name, value)
}

func (h replyHeader) describe(response *huma.Response) {
	if response.Headers == nil {
		response.Headers = map[string]*huma.Param{}
	}
	response.Headers[h.name] = &huma.Param{Description: h.doc, Schema: &huma.Schema{Type: huma.TypeString}}
}

// catchUp goes before a read of the ledger, and tells the caller if it fell short.
func (s *server) catchUp(ctx context.Context) (complete bool) {
	complete = s.Shipper.CaughtUp(ctx, catchUpPatience)
	completeHeader.set(ctx, strconv.FormatBool(complete))
	return complete
}
