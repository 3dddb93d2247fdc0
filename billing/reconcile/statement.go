package reconcile

import (
	"context"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/eventpage"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A statement is one org's reconciliation while it is worked out. Each Stripe
// meter's time is divided into periods that do not overlap, and all that happened is
// put in the period that holds it.
type statement struct {
	*Reconciler
	account meter.Account
	now     time.Time
	since   time.Time // nothing before it is read
	ours    billing.Books

	meters        map[string][]string // by Stripe meter, those that are or were billed on it
	subscriptions []*stripe.Subscription
	known         bool // Stripe has the org's customer
	resolutions   []Resolution
	billedOn      map[string]*stripe.Invoice // by the id of a resolution
	periods       []*period
}

// A period is a line, and what it is made from.
type period struct {
	Line
	charge *charge  // nil where nothing invoices the period
	extra  []charge // others that bill the same time
	// These are its edges, or a second later where the invoice before took in that second.
	usageStart, usageEnd time.Time
	shares               map[eventpage.TallyKey]share

	reports    []billing.Report
	unreported int64
	lastDue    time.Time // of its latest report, sent or still to be made
	price      *price    // nil if unknown
}

func (p *period) holds(stripeMeter string, t time.Time) bool {
	return p.StripeMeter == stripeMeter && !t.Before(p.PeriodStart) && t.Before(p.PeriodEnd)
}

// statement waits out Stripe's rate limit, which the business's own calls share,
// so that one refusal does not end a run over every org.
func (r *Reconciler) statement(ctx context.Context, account meter.Account, span rollup.Range) (*statement, error) {
	ctx, cancel := context.WithTimeout(ctx, orgTimeout)
	defer cancel()
	for wait := firstWait; ; wait *= 2 {
		s, err := r.readStatement(ctx, account, span)
		if stripeapi.Answer(err).Status != http.StatusTooManyRequests || wait > longestWait || meter.Pause(ctx, wait+rand.N(wait)) != nil {
			return s, err
		}
	}
}

func (r *Reconciler) readStatement(ctx context.Context, account meter.Account, span rollup.Range) (s *statement, err error) {
	s = &statement{Reconciler: r, account: account, now: r.cfg.Now(), since: span.From.Add(-margin), billedOn: map[string]*stripe.Invoice{}}
	if s.resolutions, err = r.resolutionsOf(ctx, account.Org); err != nil {
		return nil, err
	}
	if err := s.readBothSides(ctx); err != nil {
		return nil, err
	}
	s.placeReports()
	if err := s.placeUsage(ctx, span); err != nil {
		return nil, err
	}
	asked := slices.DeleteFunc(slices.Clone(s.periods), func(p *period) bool {
		return !p.overlaps(span) || (p.charge == nil && p.Billable == 0 && p.OverCap == 0 && p.lastDue.IsZero())
	})
	for _, p := range asked {
		if err := s.complete(ctx, p); err != nil {
			return nil, err
		}
	}
	s.periods = asked
	return s, nil
}

func (p *period) overlaps(span rollup.Range) bool {
	return p.PeriodEnd.After(span.From) && (span.To.IsZero() || p.PeriodStart.Before(span.To))
}

// readBothSides reads Stripe after the outbox, so that it has heard of every
// report that is marked sent.
func (s *statement) readBothSides(ctx context.Context) (err error) {
	for {
		if s.ours, err = s.cfg.Reporter.Books(ctx, s.account.Org, s.since); err != nil {
			return err
		}
		s.meters, s.periods, s.subscriptions = billedMeters(s.cfg.Engine.Catalog(), s.ours), nil, nil
		charges, err := s.readCharges(ctx)
		if err == nil {
			err = s.addCharges(ctx, charges)
		}
		// A metered price can have a period of more than a month.
		i := slices.IndexFunc(s.periods, func(p *period) bool { return p.PeriodStart.Before(s.since) && p.PeriodEnd.Sub(s.since) > margin })
		if err != nil || i < 0 {
			return err
		}
		s.since = s.periods[i].PeriodStart
	}
}

func billedMeters(cat *catalog.Catalog, ours billing.Books) map[string][]string {
	meters := map[string][]string{}
	add := func(stripeMeter, name string) {
		if stripeMeter != "" && !slices.Contains(meters[stripeMeter], name) {
			meters[stripeMeter] = append(meters[stripeMeter], name)
		}
	}
	for _, plan := range cat.Plans {
		for name, quotas := range plan.Quotas {
			for _, q := range quotas {
				add(q.StripeMeter, name)
			}
		}
	}
	for _, u := range ours.Uses {
		add(u.Terms.BillAs, u.Meter)
	}
	for _, names := range meters {
		slices.Sort(names)
	}
	return meters
}

// readCharges covers every customer that the org was reported under. Invoices
// come last, so a period that turns meanwhile is seen twice and not missed.
func (s *statement) readCharges(ctx context.Context) (charges []charge, err error) {
	customers := map[string]bool{s.account.StripeCustomer: true}
	for _, report := range s.ours.Reports {
		customers[report.Customer] = true
	}
	delete(customers, "")
	for _, customer := range slices.Sorted(maps.Keys(customers)) {
		subscriptions, err := s.stripe.SubscriptionsOf(ctx, customer)
		if stripeapi.IsMissing(err) {
			continue
		} else if err != nil {
			return nil, err
		}
		s.subscriptions, s.known = append(s.subscriptions, subscriptions...), s.known || customer == s.account.StripeCustomer
		for _, sub := range subscriptions {
			if !renews(sub) {
				continue
			}
			open, err := s.accruing(ctx, customer, sub, s.cfg.Now())
			if err != nil {
				return nil, err
			}
			charges = append(charges, open...)
		}
		invoiced, err := s.invoiced(ctx, customer, s.since)
		if err != nil {
			return nil, err
		}
		charges = append(charges, invoiced...)
	}
	return charges, nil
}
