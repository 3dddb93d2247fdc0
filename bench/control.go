package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"
)

// control is a node's control listener.
type control struct{ addr, token string }

func (c *control) call(method, path, body string) call {
	return call{method: method, url: "http://" + c.addr + path, token: c.token, body: body}
}

type orgSettings struct {
	Plan           string `json:"plan"`
	StripeCustomer string `json:"stripe_customer,omitempty"`
}

func (c *control) enrol(ctx context.Context, org string, settings orgSettings) (key string, err error) {
	body, err := json.Marshal(settings)
	if err != nil {
		return "", err
	}
	if _, err := c.call(http.MethodPut, "/v1/orgs/"+org, string(body)).succeed(ctx); err != nil {
		return "", err
	}
	created, err := decode[struct{ Key string }](ctx, c.call(http.MethodPost, "/v1/orgs/"+org+"/keys", `{}`))
	return created.Key, err
}

// usage is what the ledger holds for an org, or for all if org is empty.
func (c *control) usage(ctx context.Context, org string) (int64, error) {
	usage, err := decode[struct{ Total int64 }](ctx, c.call(http.MethodGet, "/v1/usage?meter=api_requests&org="+org, ""))
	return usage.Total, err
}

// catchUp returns once the ledger has all that was journaled before the call.
func (c *control) catchUp(ctx context.Context) error {
	began := time.Now()
	// A question about usage makes the node ship at once, and this one costs little.
	if _, err := c.usage(ctx, orgName(0)); err != nil {
		return err
	}
	return await(ctx, func() error {
		lag, err := c.metric(ctx, "tollgate_ledger_lag_seconds")
		if err == nil && lag > time.Since(began).Seconds() {
			err = fmt.Errorf("the ledger is still %.1f s behind", lag)
		}
		return err
	})
}

// proveNoRepair catches a seed that the node took for a Redis that had lost data.
func (c *control) proveNoRepair(ctx context.Context) error {
	repairs, err := c.metric(ctx, "tollgate_store_repairs_total")
	if err == nil && repairs > 0 {
		err = errors.New("the node repaired its seeded Redis")
	}
	return err
}

func (c *control) saveProfile(ctx context.Context, d time.Duration, file string) error {
	profile, err := c.call(http.MethodGet, fmt.Sprint("/debug/pprof/profile?seconds=", int(d.Seconds())), "").succeed(ctx)
	if err != nil {
		return err
	}
	return os.WriteFile(file, profile, 0o644)
}

// metrics is a node's /metrics page.
type metrics string

func (c *control) metrics(ctx context.Context) (metrics, error) {
	page, err := c.call(http.MethodGet, "/metrics", "").succeed(ctx)
	return metrics(page), err
}

func (c *control) metric(ctx context.Context, series string) (float64, error) {
	page, err := c.metrics(ctx)
	if err != nil {
		return 0, err
	}
	return page.value(series)
}

func (m metrics) value(series string) (float64, error) {
	for line := range strings.Lines(string(m)) {
		if value, ok := strings.CutPrefix(line, series+" "); ok {
			return strconv.ParseFloat(strings.TrimSpace(value), 64)
		}
	}
	return 0, fmt.Errorf("the node has no metric %s", series)
}
