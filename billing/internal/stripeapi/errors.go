package stripeapi

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/stripe/stripe-go/v76"
	"github.com/stripe/stripe-go/v76/form"
)

// An Error is a call to Stripe that failed. A [Client] returns no other kind.
type Error struct {
	Status  int    // 0 if there was no answer
	Code    string // Stripe's, such as resource_missing
	Message string
}

func (e *Error) Error() string {
	if e.Status == 0 {
		return "no answer from Stripe: " + e.Message
	}
	return fmt.Sprintf("status %d from Stripe: %s", e.Status, e.Message)
}

// Refused reports whether Stripe surely did not act. A 409 or 429 is not that
// sure: it may answer a resend by net/http.
func (e *Error) Refused() bool { return e.Status >= 400 && e.Status <= http.StatusNotFound }

// Answer is what Stripe said to the call that failed with err. It is empty if err
// is nil or came from elsewhere.
func Answer(err error) *Error {
	if failed, ok := errors.AsType[*Error](err); ok {
		return failed
	}
	return new(Error)
}

// IsMissing reports whether Stripe has no such object.
func IsMissing(err error) bool { return Answer(err).Code == string(stripe.ErrorCodeResourceMissing) }

// IsUnsure reports whether Stripe may have acted on a call that failed.
func IsUnsure(err error) bool {
	failed, ok := errors.AsType[*Error](err)
	return ok && !failed.Refused()
}

// explaining turns each of the library's errors into an [*Error].
type explaining struct{ stripe.Backend }

func (b explaining) Call(method, path, key string, params stripe.ParamsContainer, v stripe.LastResponseSetter) error {
	return explain(b.Backend.Call(method, path, key, params, v))
}

func (b explaining) CallRaw(method, path, key string, body *form.Values, params *stripe.Params, v stripe.LastResponseSetter) error {
	return explain(b.Backend.CallRaw(method, path, key, body, params, v))
}

func explain(err error) error {
	answer, answered := errors.AsType[*stripe.Error](err)
	switch {
	case err == nil:
		return nil
	case !answered:
		return &Error{Message: err.Error()}
	case answer.HTTPStatusCode == http.StatusUnauthorized: // its message quotes the key
		return &Error{Status: http.StatusUnauthorized, Message: "STRIPE_SECRET_KEY is not accepted"}
	default:
		return &Error{answer.HTTPStatusCode, string(answer.Code), answer.Msg}
	}
}
