package client

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	maxWebhookBytes  = 1 << 20
	webhookTolerance = 5 * time.Minute
)

// ReadWebhook checks that a request was signed with the secret within five
// minutes of now, as Standard Webhooks has it, and returns its message.
func ReadWebhook(r *http.Request, secret string) (m Message, err error) {
	key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(secret, "whsec_"))
	if err != nil || len(key) == 0 {
		return m, errors.New("the webhook secret must be whsec_ and a key in base64")
	}
	sent, err := strconv.ParseInt(r.Header.Get("Webhook-Timestamp"), 10, 64)
	if err != nil || time.Since(time.Unix(sent, 0)).Abs() > webhookTolerance {
		return m, errors.New("the webhook's timestamp is missing, or more than five minutes from now")
	}
	body, err := io.ReadAll(http.MaxBytesReader(nil, r.Body, maxWebhookBytes))
	if err != nil {
		return m, fmt.Errorf("reading the webhook: %w", err)
	}
	mac := hmac.New(sha256.New, key)
	fmt.Fprintf(mac, "%s.%d.%s", r.Header.Get("Webhook-Id"), sent, body)
	want := []byte("v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil)))
	if !slices.ContainsFunc(strings.Fields(r.Header.Get("Webhook-Signature")), func(got string) bool { return hmac.Equal([]byte(got), want) }) {
		return m, errors.New("the webhook was not signed with this secret")
	}
	err = json.Unmarshal(body, &m)
	return m, err
}
