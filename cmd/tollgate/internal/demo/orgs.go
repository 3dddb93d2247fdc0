package demo

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
)

// A sampleOrg is a customer of the demo, and what it did on which day.
type sampleOrg struct {
	id    string
	seats int64
	daily map[string]int64 // its usual use, by meter
	did   map[int][]act    // by how many days ago; the earliest is when it joined
}

type act func(ctx context.Context, h *history, org string) error

var sampleOrgs = []sampleOrg{
	{"acme", 2, map[string]int64{"api_requests": 2600, "emails": 40}, map[int][]act{80: {buy(shop.Checkout{Plan: "starter"})}}},
	{"globex", 9, map[string]int64{"api_requests": 31000, "translation_chars": 61000, "emails": 450}, map[int][]act{
		84: {buy(shop.Checkout{Plan: "growth"})},
		30: {loseAReport},
	}},
	{"initech", 1, nil, map[int][]act{9: {startOn("free")}}},
	{"bluebird", 12, map[string]int64{"api_requests": 14000, "translation_chars": 20000}, map[int][]act{
		72: {buy(shop.Checkout{Plan: "growth", Cycle: shop.Yearly, AddOns: map[string]int64{"seat": 5, "audit_export": 1}})},
		6:  {buy(shop.Checkout{Grant: "request_pack"})},
	}},
	{"harbor", 3, map[string]int64{"api_requests": 3400, "emails": 92}, map[int][]act{56: {buy(shop.Checkout{Plan: "starter"})}}},
	{"juniper", 3, map[string]int64{"api_requests": 3000, "translation_chars": 9000}, map[int][]act{
		64: {buy(shop.Checkout{Plan: "starter"})},
		45: {moveTo("growth")},
		10: {failCard},
	}},
	{"meridian", 2, map[string]int64{"api_requests": 900}, map[int][]act{77: {buy(shop.Checkout{Plan: "starter"})}, 30: {cancel}}},
	{"orchard", 4, map[string]int64{"api_requests": 5200, "translation_chars": 30000}, map[int][]act{8: {}}},
}

var byDemo = meter.Origin{Actor: "demo", Operator: true}

func startOn(plan string) act {
	return func(ctx context.Context, h *history, org string) error {
		_, err := h.Engine.PutOrg(ctx, byDemo, org, meter.OrgChange{Plan: &plan})
		return err
	}
}

func buy(wanted shop.Checkout) act {
	wanted.SuccessURL = "http://127.0.0.1/"
	return func(ctx context.Context, h *history, org string) error {
		session, err := h.Shop.Checkout(ctx, byDemo, org, wanted)
		if err != nil {
			return err
		}
		return h.standIn.CompleteCheckout(session.ID)
	}
}

func moveTo(plan string) act {
	return func(ctx context.Context, h *history, org string) error {
		return h.Shop.Change(ctx, byDemo, org, shop.Change{Plan: plan})
	}
}

func cancel(ctx context.Context, h *history, org string) error {
	return h.Shop.Cancel(ctx, byDemo, org, "")
}

func failCard(ctx context.Context, h *history, org string) error {
	account, err := h.Engine.Account(ctx, org)
	if err == nil {
		h.standIn.SetCard(account.StripeCustomer, stripetest.FailingCard)
	}
	return err
}

// loseAReport gives reconciliation a difference to show.
func loseAReport(_ context.Context, h *history, _ string) error {
	h.standIn.LoseMeterEvents(1)
	return nil
}

func join(ctx context.Context, h *history, org string) (err error) {
	if _, err = h.Engine.PutOrg(ctx, byDemo, org, meter.OrgChange{}); err == nil {
		_, h.keys[org], err = h.Engine.CreateKey(ctx, byDemo, org, "production", time.Time{})
	}
	return err
}

func (o *sampleOrg) takeSeats(ctx context.Context, h *history, org string) error {
	_, err := h.Engine.SetGauge(ctx, byDemo, org, "seats", o.seats)
	return err
}
