package client_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

func TestReadWebhookTakesOnlyWhatTheReferenceLibrarySignedJustNow(t *testing.T) {
	const secret, signed = "whsec_dGhlLXNlY3JldA==", `{"id": "ntc_1", "data": {"item": {"quantity": 2}}}`
	request := func(body string, age time.Duration) *http.Request {
		r, at := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body)), time.Now().Add(-age)
		r.Header.Set("Webhook-Id", "ntc_1")
		r.Header.Set("Webhook-Timestamp", fmt.Sprint(at.Unix()))
		r.Header.Set("Webhook-Signature", "v1,b3RoZXI= "+Must(Must(standardwebhooks.NewWebhook(secret))(t).Sign("ntc_1", at, []byte(signed)))(t))
		return r
	}
	Equal(t, "quantity", Must(client.ReadWebhook(request(signed, time.Minute), secret))(t).Data.Item.Quantity, 2)

	for _, bad := range []struct {
		body, secret, says string
		age                time.Duration
	}{
		{signed + " ", secret, "not signed", 0},
		{signed, "whsec_b3RoZXI=", "not signed", 0},
		{signed, "", "base64", 0},
		{signed, secret, "five minutes", time.Hour},
		{signed, secret, "five minutes", -time.Hour},
		{strings.Repeat(" ", 2<<20), secret, "too large", 0},
	} {
		_, err := client.ReadWebhook(request(bad.body, bad.age), bad.secret)
		Fails(t, err, bad.says)
	}
}
