package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/gateway/internal/relay"
)

const (
	webhookPath    = "/_tollgate/stripe"
	webhookTimeout = 5 * time.Second
	// Anybody can send a body, so only so many are held that may be larger than a head.
	smallWebhook, maxLargeWebhooks = 64 << 10, 64
)

func (c *call) isWebhook() bool {
	return string(c.path) == webhookPath && string(c.method) == http.MethodPost
}

// admitWebhook needs only the head of the request.
func (c *call) admitWebhook() bool {
	switch {
	case c.proxy.follower == nil:
		return c.fail(http.StatusServiceUnavailable, "stripe_not_configured", "This node has no Stripe key.")
	case c.x.BodyLength() > follow.MaxWebhookBytes:
		return c.refuseLargeWebhook()
	}
	return true
}

func (c *call) refuseLargeWebhook() bool {
	return c.fail(http.StatusRequestEntityTooLarge, "body_too_large", fmt.Sprintf("A webhook's body may have %d bytes.", follow.MaxWebhookBytes))
}

// takeWebhook answers 200 only once the event is stored. Stripe sends it again after any other answer.
func (c *call) takeWebhook() bool {
	if length := c.x.BodyLength(); length <= 0 || length > smallWebhook {
		defer c.proxy.largeWebhooks.Add(-1)
		if c.proxy.largeWebhooks.Add(1) > maxLargeWebhooks {
			return c.shed(http.StatusServiceUnavailable, "overloaded", "Too many large webhooks are arriving at once.")
		}
	}
	body, err := c.x.ReadBody(follow.MaxWebhookBytes)
	if errors.Is(err, relay.ErrBodyTooLarge) {
		return c.refuseLargeWebhook()
	} else if err != nil {
		return c.fail(http.StatusBadRequest, "bad_request", "The request's body is broken or incomplete.")
	}
	ctx, cancel := context.WithTimeout(context.Background(), webhookTimeout)
	defer cancel()
	signature, _ := c.x.RequestField("Stripe-Signature")
	err = c.proxy.follower.Receive(ctx, body, string(signature))
	switch refused, ok := errors.AsType[*follow.WebhookError](err); {
	case ok:
		return c.fail(http.StatusBadRequest, refused.Code, refused.Reason)
	case errors.Is(err, follow.ErrNoSecret):
		return c.fail(http.StatusServiceUnavailable, "stripe_not_configured", "This node has no STRIPE_WEBHOOK_SECRET.")
	case err != nil:
		c.proxy.log.Warn("a webhook could not be stored; Stripe will send it again", "error", err)
		return c.fail(http.StatusServiceUnavailable, "store_unavailable", "The event cannot be stored just now.")
	}
	c.x.Reply(http.StatusOK, "", nil, nil)
	return true
}
