package stripeapi

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
)

// contact remembers how the latest call went, so that nobody has to call just to find out.
type contact struct {
	called, failed atomic.Bool
}

func (c *contact) RoundTrip(r *http.Request) (*http.Response, error) {
	reply, err := http.DefaultTransport.RoundTrip(r)
	if !errors.Is(r.Context().Err(), context.Canceled) {
		c.failed.Store(err != nil || reply.StatusCode >= http.StatusInternalServerError || reply.StatusCode == http.StatusUnauthorized)
		c.called.Store(true)
	}
	return reply, err
}

// LastCall reports whether there has been a call, and whether the latest got no
// answer, a server error or a refusal of the key.
func (c *Client) LastCall() (made, failed bool) {
	return c.contact.called.Load(), c.contact.failed.Load()
}
