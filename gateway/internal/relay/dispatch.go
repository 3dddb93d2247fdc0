package relay

import (
	"errors"
	"net/http"
	"os"
	"runtime/debug"

	"github.com/valyala/fasthttp"

	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
)

var errUnreadable = errors.New("the request is not well-formed HTTP/1.1")

func (s *Server) onRequest(ctx *fasthttp.RequestCtx) {
	c := ctx.Conn().(*client)
	x := c.expected
	if c.expected = nil; x == nil {
		x = s.begin(c, ctx)
	}
	x.upload.source = ctx.RequestBodyStream()
	if !x.answered {
		s.run(x, s.config.Handle)
	}
	if !x.answered {
		s.config.Log.Error("a request was left without a reply", "request_id", string(x.id))
		s.refuseInternal(x)
	}
	x.finish(ctx)
}

func (s *Server) onExpect(ctx *fasthttp.RequestCtx) int {
	c := ctx.Conn().(*client)
	x := s.begin(c, ctx)
	if !x.answered && s.config.Expect != nil {
		s.run(x, s.config.Expect)
	}
	if x.answered || c.send([]byte("HTTP/1.1 100 Continue\r\n\r\n")) != nil {
		x.closes = true
		x.finish(ctx)
		return http.StatusExpectationFailed // any status but 100 stops fasthttp
	}
	c.expected = x
	return http.StatusContinue
}

// onUnreadable answers a request that fasthttp gave up on.
func (s *Server) onUnreadable(ctx *fasthttp.RequestCtx, err error) {
	c := ctx.Conn().(*client)
	if c.readErr != nil && c.phase.Load() == awaitingRequest || !c.beginRequest() {
		return // nothing was asked
	}
	x := newExchange(c)
	x.method, x.closes = ctx.Method(), true
	var tooLarge *fasthttp.ErrSmallBuffer
	switch {
	case errors.As(err, &tooLarge):
		s.refuseMalformed(x, wire.ErrTooLarge)
	case errors.Is(c.readErr, os.ErrDeadlineExceeded):
		s.refuse(x, http.StatusRequestTimeout, "request_timeout", "the request took too long to arrive")
	default:
		s.refuseMalformed(x, errUnreadable)
	}
	x.finish(ctx)
}

// begin returns the exchange for a request, already answered if it is malformed
// or there is no room for it.
func (s *Server) begin(c *client, ctx *fasthttp.RequestCtx) *Exchange {
	x := newExchange(c)
	if !c.beginRequest() {
		x.answered, x.closes = true, true
	} else if err := x.readRequest(&ctx.Request.Header); err != nil {
		x.closes = true
		s.refuseMalformed(x, err)
	} else if c.surplus {
		x.closes = true
		s.refuse(x, http.StatusServiceUnavailable, "overloaded", "the gateway has all the connections that it can take")
	}
	return x
}

func (s *Server) run(x *Exchange, handler func(*Exchange)) {
	defer func() {
		if s.notePanic(x, recover()) && !x.answered {
			s.refuseInternal(x)
		}
	}()
	handler(x)
}

// notePanic takes no exchange from outside the goroutine or the call that has it.
func (s *Server) notePanic(x *Exchange, value any) bool {
	if value == nil {
		return false
	}
	id := ""
	if x != nil {
		id = string(x.RequestID())
	}
	s.config.Log.Error("panic while serving a request", "panic", value, "request_id", id, "stack", string(debug.Stack()))
	return true
}

func (s *Server) refuseInternal(x *Exchange) {
	s.refuse(x, http.StatusInternalServerError, "internal_error", "the gateway failed while serving this request")
}

func (s *Server) refuseMalformed(x *Exchange, cause error) {
	if errors.Is(cause, wire.ErrTooLarge) {
		s.refuse(x, http.StatusRequestHeaderFieldsTooLarge, "headers_too_large", cause.Error())
	} else {
		s.refuse(x, http.StatusBadRequest, "bad_request", cause.Error())
	}
}

// refuse answers in plain text if Refuse is missing, silent or panics.
func (s *Server) refuse(x *Exchange, status int, code, detail string) {
	defer func() {
		s.notePanic(x, recover())
		x.Reply(status, "text/plain; charset=utf-8", nil, []byte(detail+"\n"))
	}()
	if s.config.Refuse != nil {
		s.config.Refuse(x, status, code, detail)
	}
}
