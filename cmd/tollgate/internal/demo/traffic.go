package demo

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// sampleAPI stands for the business's own API, which knows nothing of plans.
func sampleAPI() http.Handler {
	answer := func(w http.ResponseWriter, message string) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(struct { // the caller has gone
			Message string `json:"message"`
		}{message})
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /v1/hello", func(w http.ResponseWriter, r *http.Request) {
		answer(w, "Hello, "+r.Header.Get("X-Tollgate-Org"))
	})
	mux.HandleFunc("POST /v1/translate", func(w http.ResponseWriter, r *http.Request) {
		text, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<20))
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		w.Header().Set("X-Chars", strconv.Itoa(utf8.RuneCount(text)))
		answer(w, strings.ToUpper(string(text)))
	})
	mux.HandleFunc("POST /webhooks", func(http.ResponseWriter, *http.Request) {})
	return mux
}

func (t *tour) keepCalling(ctx context.Context) {
	ticker := time.NewTicker(500 * time.Millisecond)
	defer ticker.Stop()
	for calls := 0; ; calls++ {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		method, path, body := http.MethodGet, "/v1/hello", ""
		org := []string{"globex", "bluebird", "globex", "orchard", "meridian"}[calls%5]
		if calls%4 == 0 {
			method, path, body = http.MethodPost, "/v1/translate", "every count is somebody's money"
		}
		// One of these has lapsed, and the visitor may well change the others.
		if err := t.call(ctx, org, method, path, body); err != nil {
			t.Log.Debug("a sample call failed", "error", err)
		}
	}
}

func (t *tour) call(ctx context.Context, org, method, path, body string) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, t.Gateway+path, strings.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("X-API-Key", t.Keys[org])
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s: %s", method, path, response.Status, text)
	}
	return err
}
