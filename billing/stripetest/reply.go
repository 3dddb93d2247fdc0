package stripetest

import (
	"encoding/json"
	"fmt"
	"net/http"
)

// A reply is an answer not yet sent, so that it can be stored or lost.
type reply struct {
	status int
	body   []byte
	// unstarted marks a refusal that came before any work, which Stripe does
	// not store under the idempotency key.
	unstarted bool
	replayed  bool
}

func jsonReply[Body any](status int, body Body) reply {
	return reply{status: status, body: encode(body)}
}

func encode[Body any](body Body) []byte {
	text, err := json.Marshal(body)
	if err != nil {
		panic(err) // every body is one of this package's plain structs
	}
	return text
}

func ok[Body any](body Body) reply { return jsonReply(http.StatusOK, body) }

func (a reply) write(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/json")
	if a.replayed {
		w.Header().Set("Idempotent-Replayed", "true")
		w.Header().Set("Stripe-Should-Retry", "false")
	}
	w.WriteHeader(a.status)
	_, _ = w.Write(a.body) // the caller may have gone
}

const (
	typeAPI            = "api_error"
	typeCard           = "card_error"
	typeIdempotency    = "idempotency_error"
	typeInvalidRequest = "invalid_request_error"
)

type apiError struct {
	Type    string `json:"type"`
	Code    string `json:"code,omitempty"`
	Param   string `json:"param,omitempty"`
	Message string `json:"message"`
}

func (e apiError) reply(status int) reply {
	return jsonReply(status, struct {
		Error apiError `json:"error"`
	}{e})
}

func (e apiError) refusal(status int) reply {
	a := e.reply(status)
	a.unstarted = true
	return a
}

func invalidRequest(format string, args ...any) reply {
	return apiError{Type: typeInvalidRequest, Message: fmt.Sprintf(format, args...)}.reply(http.StatusBadRequest)
}

func noSuch(status int, object, param, id string) reply {
	return apiError{
		Type: typeInvalidRequest, Code: "resource_missing", Param: param,
		Message: fmt.Sprintf("No such %s: '%s'", object, id),
	}.refusal(status)
}

func cardDeclined() reply {
	return apiError{Type: typeCard, Code: "card_declined", Message: "Your card was declined."}.reply(http.StatusPaymentRequired)
}

func noCard() reply {
	return apiError{
		Type: typeInvalidRequest, Code: "resource_missing",
		Message: "This customer has no attached payment source or default payment method.",
	}.reply(http.StatusBadRequest)
}

func invalidKey() reply {
	return apiError{Type: typeInvalidRequest, Message: "Invalid API Key provided."}.refusal(http.StatusUnauthorized)
}

func unrecognizedURL(r *http.Request) reply {
	return apiError{
		Type:    typeInvalidRequest,
		Message: fmt.Sprintf("Unrecognized request URL (%s: %s).", r.Method, r.URL.Path),
	}.refusal(http.StatusNotFound)
}

func rateLimited() reply {
	return apiError{
		Type: typeInvalidRequest, Code: "rate_limit", Message: "Request rate limit exceeded.",
	}.refusal(http.StatusTooManyRequests)
}

func concurrentCall() reply {
	return apiError{
		Type: typeInvalidRequest, Message: "Another request for this customer and meter is in progress.",
	}.refusal(http.StatusConflict)
}

func internalError() reply {
	return apiError{Type: typeAPI, Message: "An unknown error occurred."}.reply(http.StatusInternalServerError)
}

func unavailable() reply {
	return apiError{Type: typeAPI, Message: "The service is temporarily unavailable."}.refusal(http.StatusServiceUnavailable)
}
