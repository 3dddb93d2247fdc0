package notice

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const (
	minKeyBytes   = 24 // as Standard Webhooks asks
	maxReplyBytes = 64 << 10
	secretMend    = `set TOLLGATE_WEBHOOK_SECRET to the output of: echo "whsec_$(openssl rand -base64 32)"`
)

// A webhook posts messages to the address in the catalog of the moment.
type webhook struct {
	catalog func() *catalog.Catalog
	signers []*standardwebhooks.Webhook
	client  *http.Client
}

func newWebhook(secrets string, cat func() *catalog.Catalog) (*webhook, error) {
	// Following a redirect would turn the POST into a GET that seems to succeed.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	w := &webhook{catalog: cat, client: &http.Client{CheckRedirect: stay}}
	for secret := range strings.FieldsSeq(secrets) {
		key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(secret, "whsec_"))
		if err != nil || len(key) < minKeyBytes {
			return nil, fmt.Errorf("the webhook secret must be whsec_ and at least %d bytes in base64; %s", minKeyBytes, secretMend)
		}
		signer, err := standardwebhooks.NewWebhookRaw(key)
		if err != nil {
			return nil, err
		}
		w.signers = append(w.signers, signer)
	}
	return w, nil
}

func (w *webhook) send(ctx context.Context, m *Message, _ meter.Contact) error {
	request, err := w.request(ctx, m)
	if err != nil {
		return err
	}
	response, err := w.client.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return failure.Err // without the URL, whose query may be a secret
	} else if err != nil {
		return err
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, io.LimitReader(response.Body, maxReplyBytes)) // only to use the connection again
	if response.StatusCode/100 != 2 {
		return fmt.Errorf("the webhook answered %d", response.StatusCode)
	}
	return nil
}

func (w *webhook) request(ctx context.Context, m *Message) (*http.Request, error) {
	address := w.catalog().Notices.Webhook
	if address == nil {
		return nil, errors.New("the catalog has no notices.webhook")
	}
	body, err := json.Marshal(m)
	if err != nil {
		return nil, err
	}
	sent := time.Now() // real time: the receiver holds it against its own clock
	signatures := make([]string, len(w.signers))
	for i, signer := range w.signers {
		if signatures[i], err = signer.Sign(m.ID, sent, body); err != nil {
			return nil, err
		}
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, address.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", "Tollgate")
	request.Header.Set(standardwebhooks.HeaderWebhookID, m.ID)
	request.Header.Set(standardwebhooks.HeaderWebhookTimestamp, strconv.FormatInt(sent.Unix(), 10))
	request.Header.Set(standardwebhooks.HeaderWebhookSignature, strings.Join(signatures, " "))
	return request, nil
}
