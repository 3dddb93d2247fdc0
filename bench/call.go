package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

// loopback ignores proxy variables. It opens a connection per call, so it never
// resends one and upsets a count.
var loopback = &http.Client{
	Transport: &http.Transport{DisableKeepAlives: true, DisableCompression: true},
	Timeout:   3 * time.Minute,
}

// A call is one small HTTP request outside the measured load.
type call struct {
	method, url, token, body string
}

func (c call) send(ctx context.Context) (status int, body []byte, err error) {
	req, err := http.NewRequestWithContext(ctx, c.method, c.url, strings.NewReader(c.body))
	if err != nil {
		return 0, nil, err
	}
	if c.token != "" {
		req.Header.Set("Authorization", "Bearer "+c.token)
	}
	if c.body != "" {
		req.Header.Set("Content-Type", "application/json")
	}
	resp, err := loopback.Do(req)
	if err != nil {
		return 0, nil, err
	}
	defer resp.Body.Close()
	body, err = io.ReadAll(resp.Body)
	return resp.StatusCode, body, err
}

func (c call) succeed(ctx context.Context) ([]byte, error) {
	status, body, err := c.send(ctx)
	if err == nil && status/100 != 2 {
		err = fmt.Errorf("%s %s: status %d: %s", c.method, c.url, status, body)
	}
	return body, err
}

func decode[Reply any](ctx context.Context, c call) (reply Reply, err error) {
	body, err := c.succeed(ctx)
	if err == nil {
		err = json.Unmarshal(body, &reply)
	}
	return reply, err
}

// poll asks until the answer is yes, or patience runs out, which is no error.
func poll(ctx context.Context, done func() (bool, error)) error {
	const patience, pause = 30 * time.Second, 250 * time.Millisecond
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		if ok, err := done(); ok || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
	}
	return nil
}
