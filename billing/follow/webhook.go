package follow

import (
	"context"
	"errors"
	"fmt"

	"github.com/stripe/stripe-go/v76/webhook"
)

// MaxWebhookBytes bounds a webhook's body. Stripe's are a few kilobytes.
const MaxWebhookBytes = 512 << 10

// ErrNoSecret means that no webhook can be verified.
var ErrNoSecret = errors.New("STRIPE_WEBHOOK_SECRET is not set")

// A WebhookError is a webhook that is refused, and has changed nothing.
type WebhookError struct {
	Code   string // bad_signature, bad_event or wrong_mode
	Reason string
}

func (e *WebhookError) Error() string { return e.Reason }

// Receive verifies a webhook and stores it. Once it has returned nil the event
// takes effect whatever becomes of this node. It never waits for Stripe.
func (f *Follower) Receive(ctx context.Context, body []byte, signature string) error {
	isNew, err := f.receive(ctx, body, signature)
	outcome := "stored"
	switch refused, ok := errors.AsType[*WebhookError](err); {
	case ok:
		outcome = refused.Code
	case err != nil:
		outcome = "failed"
	case !isNew:
		outcome = "repeat"
	}
	f.metrics.webhooks.WithLabelValues(outcome).Inc()
	return err
}

func (f *Follower) receive(ctx context.Context, body []byte, signature string) (isNew bool, err error) {
	if err := f.verify(body, signature); err != nil {
		return false, err
	}
	e, live, err := parseEvent(body, f.cfg.Now())
	switch {
	case err != nil:
		return false, &WebhookError{"bad_event", "The body is not a Stripe event: " + err.Error() + "."}
	case live != f.cfg.Stripe.Live:
		return false, &WebhookError{"wrong_mode", fmt.Sprintf("The event is from %s, and this gateway's Stripe key is for %s.", modeName(live), modeName(!live))}
	}
	return f.accept(ctx, e)
}

func (f *Follower) verify(body []byte, signature string) error {
	if len(f.cfg.Secrets) == 0 {
		return ErrNoSecret
	}
	reason := "Stripe-Signature does not match this body and the endpoint's secret."
	for _, secret := range f.cfg.Secrets {
		switch err := webhook.ValidatePayload(body, signature, secret); {
		case err == nil:
			return nil
		case errors.Is(err, webhook.ErrTooOld):
			reason = "Stripe-Signature is more than five minutes old; check this node's clock."
		case errors.Is(err, webhook.ErrNotSigned):
			reason = "There is no Stripe-Signature header."
		}
	}
	return &WebhookError{"bad_signature", reason}
}
