package main

import (
	"context"
	"fmt"
	"net/http"

	"github.com/tollgate-gw/tollgate/billing/stripetest"
)

const (
	stripeKey   = "sk_test_bench"
	stripeMeter = "api_overage"
)

var reportsToStripe = figure{"reports to Stripe", 0}

// billing is the stand-in for Stripe that a node reports overage to.
type billing struct {
	*stripetest.Server
	customers int64
}

func newBilling() *billing {
	b := &billing{Server: stripetest.New(stripetest.Config{Key: stripeKey})}
	b.AddMeter(stripeMeter)
	return b
}

func (b *billing) addCustomer(org string) (id string) {
	id = "cus_" + org
	b.AddCustomer(id)
	b.customers++
	return id
}

// check fails unless Stripe gets every request past the allowances, once.
func (b *billing) check(ctx context.Context, node *control, served int64) error {
	return await(ctx, func() error {
		if _, err := node.call(http.MethodPost, "/v1/billing/report", "").succeed(ctx); err != nil {
			return err
		}
		var billed int64
		for _, event := range b.Events() {
			billed += event.Value
		}
		if want := served - b.customers*allowance; billed != want {
			return fmt.Errorf("the stand-in for Stripe holds %d units of overage, but %d were served", billed, want)
		}
		return nil
	})
}
