// Package stripemock holds the calls that the stand-in took against Stripe's own
// description of its API, by sending them on to stripe-mock on loopback. That
// checks paths, required parameters, types and choices. It keeps no state, and
// lets an unknown name pass if it is nested in a known one.
package stripemock

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
)

// Watch checks a stand-in's calls when the test ends, if stripe-mock is at hand,
// as it is under `make test`.
func Watch(t testing.TB, standIn *stripetest.Server) {
	if !testbed.HasStripeMock() {
		return
	}
	t.Cleanup(func() {
		for _, r := range standIn.Requests() {
			if _, seen := shapes.LoadOrStore(shape(r), true); seen {
				continue
			}
			if err := check(testbed.StripeMock(t), r); err != nil {
				t.Error(err)
			}
		}
	})
}

var (
	shapes      sync.Map // that have been checked
	idsOrNumber = regexp.MustCompile(`[[:alnum:]]*\d[[:alnum:]]*`)
)

func shape(r stripetest.Request) string {
	return idsOrNumber.ReplaceAllString(fmt.Sprint(r), "0")
}

// inTodaysTerms is the whole list of exceptions: what API 2023-10-16 has and the
// description that stripe-mock carries does not. It is false for a call that
// cannot be checked.
func inTodaysTerms(r stripetest.Request) (stripetest.Request, bool) {
	r.Form = maps.Clone(r.Form)
	switch {
	case strings.HasPrefix(r.Path, "/v2/core/events"): // stripe-mock describes only /v1
		return r, false
	case r.Path == "/v1/invoices/upcoming/lines": // removed in 2025-03-31; a preview's lines are now paged by its id
		r.Form.Del("limit")
		r.Form.Del("starting_after")
		fallthrough
	case r.Path == "/v1/invoices/upcoming": // removed in 2025-03-31 for create_preview, which nests the subscription's parameters
		nested := url.Values{}
		for name, values := range r.Form {
			nested[subscriptionParam.ReplaceAllString(name, "subscription_details[$1]")] = values
		}
		r = stripetest.Request{Method: http.MethodPost, Path: "/v1/invoices/create_preview", Form: nested}
	}
	return r, true
}

var subscriptionParam = regexp.MustCompile(`^subscription_(\w+)`)

func check(mock string, asSent stripetest.Request) error {
	r, known := inTodaysTerms(asSent)
	if !known {
		return nil
	}
	if err := send(mock, r); err != nil {
		return fmt.Errorf("stripe-mock refuses %s %s %v: %w", asSent.Method, asSent.Path, asSent.Form, err)
	}
	return nil
}

func send(mock string, r stripetest.Request) error {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	target, body := mock+r.Path, r.Form.Encode()
	if r.Method == http.MethodGet {
		target, body = target+"?"+body, ""
	}
	request, err := http.NewRequestWithContext(ctx, r.Method, target, strings.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer sk_test_mock")
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	request.Close = true
	answer, err := new(http.Transport).RoundTrip(request)
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	if answer.StatusCode == http.StatusOK {
		return nil
	}
	var refusal struct{ Error struct{ Message string } }
	_ = json.NewDecoder(answer.Body).Decode(&refusal) // the status says enough without it
	return fmt.Errorf("status %d: %s", answer.StatusCode, refusal.Error.Message)
}
