package control

import (
	"cmp"
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"
)

const (
	maxBodyBytes = 64 << 10
	callTimeout  = 30 * time.Second
)

// An operation is one call of the control API.
type operation struct {
	id, pattern, summary string
	needs                permission    // required unless the path is open
	orgInBody            bool          // its body names the one org it touches, so it can be made for a member
	status               int           // 200, or 204 without a body, by default
	timeout              time.Duration // callTimeout by default
	stripe               stripeUse
	// takes and gives describe a body that the handler reads or writes itself.
	takes, gives formats
	headers      []replyHeader // that a 200 may have
}

// A stripeUse says what a call has to do with Stripe.
type stripeUse int

const (
	withoutStripe stripeUse = iota
	mayUseStripe            // for an org that has a subscription
	needsStripe             // refused by a node without a key
)

// register adds a call, with the deadline, limits and errors that all share.
func register[In, Out any](s *server, op operation, handle func(context.Context, *In) (*Out, error)) {
	huma.Register(s.api, s.declare(op), func(ctx context.Context, in *In) (*Out, error) {
		if op.stripe == needsStripe && s.Follower == nil {
			return nil, errNoStripeKey
		}
		ctx, cancel := context.WithTimeout(ctx, cmp.Or(op.timeout, callTimeout))
		defer cancel()
		out, err := handle(ctx, in)
		if err != nil {
			return nil, s.problemOf(op.id, err)
		}
		return out, nil
	})
}

func (s *server) declare(op operation) huma.Operation {
	s.operations[op.pattern] = op
	method, path, _ := strings.Cut(op.pattern, " ")
	declared := huma.Operation{
		OperationID: op.id, Method: method, Path: path, Summary: op.summary, Tags: []string{s.section},
		DefaultStatus: op.status, MaxBodyBytes: maxBodyBytes,
	}
	if op.gives != nil {
		declared.Responses = map[string]*huma.Response{"200": {Description: http.StatusText(http.StatusOK), Content: s.contentOf(op.gives)}}
	}
	if !isOpen(path) {
		declared.RejectUnknownQueryParameters = true // a misspelt filter would widen the answer
		restrict(&declared, op)
		declared.Middlewares = append(declared.Middlewares, readWholeQuery)
	}
	return declared
}

// handOver lets a plain handler write a call's reply.
func handOver(handler http.Handler) *huma.StreamResponse {
	return &huma.StreamResponse{Body: func(call huma.Context) {
		r, w := humago.Unwrap(call)
		handler.ServeHTTP(w, r)
	}}
}

// A reply is a JSON body.
type reply[T any] struct {
	Body T
}

// A page is one part of a list.
type page[T any] struct {
	Items      []T    `json:"items" nullable:"false"`
	NextCursor string `json:"next_cursor" doc:"Pass it as cursor for the next page. Empty on the last."`
}

func pageOf[T any](items []T, next string, err error) (*reply[page[T]], error) {
	return &reply[page[T]]{page[T]{append([]T{}, items...), next}}, err
}

// orEmpty reads a body that was left out as {}.
func orEmpty[T any](body *T) (value T) {
	if body != nil {
		value = *body
	}
	return value
}
