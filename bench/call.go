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

// await tries until it succeeds, and returns the last error if patience runs out.
func await(ctx context.Context, try func() error) error {
	const patience = time.Minute
	for began := time.Now(); ; {
		err := try()
		waited := time.Since(began)
		if err == nil || waited > patience {
			return err
		}
		// Ever less often, since a try can cost CPU that is being counted.
		if err := pause(ctx, 10*time.Millisecond+waited/4); err != nil {
			return err
		}
	}
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
