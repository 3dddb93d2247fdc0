package console

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"runtime/debug"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
)

// partTimeout is how long a page waits for one of its parts.
const partTimeout = 8 * time.Second

// A list is one page of what the API lists.
type list[T any] struct {
	Items []T    `json:"items"`
	Next  string `json:"next_cursor"`
}

func orgCall(org, rest string) string { return "/v1/orgs/" + url.PathEscape(org) + rest }

// send calls the control API as the visitor. A refusal is a problem.
func send[Out, In any](ctx context.Context, v *visit, method, target string, in *In) (out Out, err error) {
	var body bytes.Buffer
	if in != nil {
		if err := json.NewEncoder(&body).Encode(in); err != nil {
			return out, err
		}
	}
	r, err := http.NewRequestWithContext(ctx, method, target, &body)
	if err != nil {
		return out, err
	}
	reply := httptest.NewRecorder()
	v.API.ServeHTTP(reply, r)
	if reply.Code >= http.StatusMultipleChoices {
		refusal := &problem.Problem{}
		if json.Unmarshal(reply.Body.Bytes(), refusal) != nil { // a redirect, for a name such as ".."
			return out, notFound(v)
		}
		return out, refusal
	}
	if reply.Header().Get("X-Tollgate-Complete") == "false" {
		v.incomplete.Store(true)
	}
	if reply.Body.Len() > 0 {
		err = json.Unmarshal(reply.Body.Bytes(), &out)
	}
	return out, err
}

func get[Out any](ctx context.Context, v *visit, target string) (Out, error) {
	return send[Out, struct{}](ctx, v, http.MethodGet, target, nil)
}

// download passes on the API's own reply, however long.
func (v *visit) download(target string) error {
	r, err := http.NewRequestWithContext(v.ctx, http.MethodGet, target, http.NoBody)
	if err == nil {
		v.API.ServeHTTP(v.w, r)
	}
	return err
}

func hasCode(err error, code string) bool {
	p, ok := errors.AsType[*problem.Problem](err)
	return ok && p.Code == code
}

// A part is a piece of a page that can fail by itself.
type part[T any] struct {
	Value   T
	Problem string
	Absent  bool // the visitor may not see it, or it needs Stripe and there is no key
}

// OK reports whether there is a Value.
func (p part[T]) OK() bool { return p.Problem == "" && !p.Absent }

// A loading reads a page's parts at the same time.
type loading struct {
	visit *visit
	sync.WaitGroup
}

func load[T any](l *loading, into *part[T], target string) {
	loadWith(l, into, func(ctx context.Context) (T, error) { return get[T](ctx, l.visit, target) })
}

func loadWith[T any](l *loading, into *part[T], read func(context.Context) (T, error)) {
	l.Go(func() {
		ctx, cancel := context.WithTimeout(l.visit.ctx, partTimeout)
		defer cancel()
		// No server recovers for this goroutine, and a fault in a page must not end the gateway.
		defer func() {
			if fault := recover(); fault != nil {
				l.visit.pages.cfg.Log.Error("a part of a page panicked", "panic", fault, "stack", string(debug.Stack()))
				into.Problem = unavailable
			}
		}()
		var err error
		if into.Value, err = read(ctx); err == nil {
			return
		}
		switch p := l.visit.explain(err); {
		case p.Status == http.StatusForbidden || p.Code == "stripe_not_configured":
			into.Absent = true
		case l.visit.Customer:
			into.Problem = unavailable // whatever the cause, it is not the member's to mend
		default:
			into.Problem = p.Detail
		}
	})
}
