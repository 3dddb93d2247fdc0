// Package finance keeps the records that a finance team asks for: payments and
// refunds, discounts, and recurring revenue by the day. It hears of events and
// refreshes from package follow, and like it trusts only what Stripe says now.
package finance

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// The kinds of document that this package keeps.
const (
	kindPayment  = "payment"
	kindFailure  = "failed_invoice"
	kindOpenDays = "mrr_books"
	kindStanding = "mrr_org"
	kindChange   = "mrr_change"
	kindClosing  = "mrr_day"
	kindTiming   = "follow_timing"
)

// The agenda's subjects are orgs and these two, which no org can be called.
const (
	subjectDays  = "_days"
	subjectLinks = "_links"
)

const maxCached = 1000

// Config configures [New].
type Config struct {
	Engine   *meter.Engine
	Ledger   rollup.Ledger
	Stripe   *billing.Stripe
	Follower *follow.Follower
	Now      func() time.Time
	Log      *slog.Logger
	Metrics  prometheus.Registerer // optional
}

// Records are one node's way to the fleet's finance records.
type Records struct {
	cfg       Config
	documents meter.Documents
	store     meter.Store
	agenda    *meter.Agenda
	metrics   metrics
	// By the discount and a currency. Stripe does not let a coupon's amount change.
	coupons *lru.Cache[string, *stripe.Coupon]
}

// New makes the records an observer of the follower, which must not be in use yet.
func New(cfg Config) *Records {
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	documents := cfg.Engine.Documents()
	r := &Records{cfg: cfg, documents: documents, store: documents.Store, agenda: cfg.Engine.NewAgenda("finance"), metrics: newMetrics(cfg.Metrics)}
	r.coupons, _ = lru.New[string, *stripe.Coupon](maxCached)
	cfg.Follower.Observe("finance", observer{r})
	return r
}

// Run closes each day and keeps the gauges, until ctx ends.
func (r *Records) Run(ctx context.Context) {
	var gauges sync.WaitGroup
	defer gauges.Wait()
	gauges.Go(func() { meter.KeepRunning(ctx, r.cfg.Log, r.keepGauges) })
	r.agenda.Nudge(subjectDays)
	r.agenda.Nudge(subjectLinks)
	r.agenda.Run(ctx, r.job)
}

// Idle reports whether all that is due has been done, as far as this node can see.
func (r *Records) Idle(ctx context.Context) (bool, error) { return r.agenda.Idle(ctx) }

func (r *Records) job(ctx context.Context, subject string) (next time.Time, err error) {
	switch subject {
	case subjectDays:
		return r.closeDays(ctx)
	case subjectLinks:
		return startOfDay(r.cfg.Now()).Add(day), r.dropUnlinked(ctx)
	}
	// One of the org's discounts has run out, of which Stripe need not tell at once.
	if err = r.cfg.Follower.Refresh(ctx, subject); errors.Is(err, follow.ErrNotLinked) {
		err = nil
	}
	return next, r.unlessGone(err)
}

// An object is what an event says of its subject in every API version.
type object struct {
	ID, Object, Customer, Charge, Currency string
	Created                                int64
	AmountDue                              int64 `json:"amount_due"`
}

type observer struct{ *Records }

func (r observer) Stored(ctx context.Context, e follow.Event) error {
	var record func(object) error
	switch family, _, _ := strings.Cut(e.Type, "."); {
	case family == "charge", family == "refund":
		record = func(o object) error { return r.recordMoney(ctx, o) }
	case e.Type == "invoice.payment_failed":
		record = func(o object) error { return r.recordFailure(ctx, o, e.Created) }
	case e.Type == "invoice.paid", e.Type == "invoice.voided", e.Type == "invoice.marked_uncollectible":
		record = func(o object) error { return r.recordOutcome(ctx, o) }
	case e.Type == "customer.subscription.deleted":
		record = func(o object) error { return r.recordAbandoned(ctx, o.ID) }
	default:
		return nil
	}
	var payload struct{ Data struct{ Object object } }
	if err := json.Unmarshal(e.Raw, &payload); err != nil || payload.Data.Object.ID == "" {
		r.cfg.Log.Error("an event has no readable object, and is left out of the finance records", "event", e.ID, "error", err)
		return nil
	}
	return r.unlessGone(record(payload.Data.Object))
}

// unlessGone ends the retries for what Stripe does not have, such as another account's charge.
func (r *Records) unlessGone(err error) error {
	if stripeapi.IsMissing(err) {
		r.cfg.Log.Warn("an object is not in Stripe, and is left out of the finance records", "error", err)
		return nil
	}
	return err
}

// owners remembers, for one call, which org each customer has.
type owners struct {
	engine *meter.Engine
	orgs   map[string]string
}

func (r *Records) owners() owners { return owners{r.cfg.Engine, map[string]string{}} }

// fill names the org of a record that has none, since a customer can pay before it is linked.
func (o owners) fill(ctx context.Context, org *string, customer string) error {
	if *org != "" || customer == "" {
		return nil
	}
	if _, asked := o.orgs[customer]; !asked {
		link, err := o.engine.LinkOf(ctx, customer)
		if errors.Is(err, meter.ErrUnknownCustomer) {
			link.Org = ""
		} else if err != nil {
			return err
		}
		o.orgs[customer] = link.Org
	}
	*org = o.orgs[customer]
	return nil
}
