package notice

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// Config configures [New].
type Config struct {
	Engine *meter.Engine
	// WebhookSecret is "whsec_" and a key in base64. Several, apart by spaces,
	// each sign every webhook, so that one can be replaced without a gap.
	WebhookSecret string
	Mail          MailConfig
	Now           func() time.Time
	Log           *slog.Logger
	Metrics       prometheus.Registerer // optional
}

// Check finds what [New] would refuse, before there is an engine.
func (cfg Config) Check(cat *catalog.Catalog) error {
	return new(Notifier).configure(cfg, func() *catalog.Catalog { return cat })
}

// A Notifier is one node's part in raising and delivering notices. It is the
// [meter.Listener] of its engine.
type Notifier struct {
	engine   *meter.Engine
	store    meter.Store
	now      func() time.Time
	log      *slog.Logger
	attempts *prometheus.CounterVec

	webhook *webhook
	mailer  *mailer // nil without an SMTP server
	// Each has its own workers, so that none waits for another.
	webhooks, mails, releases *courier
}

// New checks cfg, and sends nothing until [Notifier.Run].
func New(cfg Config) (*Notifier, error) {
	n := &Notifier{engine: cfg.Engine, store: cfg.Engine.Documents().Journaled(), now: cfg.Now, log: cmp.Or(cfg.Log, slog.Default())}
	if err := n.configure(cfg, cfg.Engine.Catalog); err != nil {
		return nil, err
	}
	n.attempts = promauto.With(cfg.Metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "tollgate_notice_attempts_total", Help: "Attempts to deliver a notice, by the status that they left it in.",
	}, []string{"queue", "status"})
	n.webhooks = n.newCourier("webhook", Webhook, n.webhook.send)
	n.mails = n.newCourier("mail", Mail, n.mailer.send)
	n.releases = n.newCourier("held", Webhook, n.webhook.send)
	return n, nil
}

func (n *Notifier) configure(cfg Config, cat func() *catalog.Catalog) (err error) {
	if n.webhook, err = newWebhook(cfg.WebhookSecret, cat); err != nil {
		return err
	}
	n.mailer, err = newMailer(cfg.Mail)
	return errors.Join(err, n.CheckCatalog(cat()))
}

// CheckCatalog refuses a catalog whose webhooks this node could not sign.
func (n *Notifier) CheckCatalog(cat *catalog.Catalog) error {
	if cat.Notices.Webhook != nil && len(n.webhook.signers) == 0 {
		return errors.New("the catalog has notices.webhook, and there is no secret to sign with; " + secretMend)
	}
	return nil
}

// Run tends the engine's orgs and delivers their notices, until ctx ends.
func (n *Notifier) Run(ctx context.Context) {
	// The couriers stop last, to hand over all that was raised.
	delivering, stop := context.WithCancel(context.WithoutCancel(ctx))
	var couriers sync.WaitGroup
	for _, c := range []*courier{n.webhooks, n.mails, n.releases} {
		couriers.Go(func() { c.agenda.Run(delivering, c.visit) })
	}
	n.engine.Tend(ctx, n)
	stop()
	couriers.Wait()
}

// Released queues the webhook for held work, once for each item. It fails while
// the meter's log is full of undelivered ones, which leaves the rest held.
func (n *Notifier) Released(ctx context.Context, item meter.HeldItem) error {
	l := log{n.store, item.Org, item.Meter}
	released := Notice{
		Message: Message{
			ID: idOf(item.Org, string(catalog.HeldReleased), item.Meter, item.ID), Type: catalog.HeldReleased, Timestamp: n.now().UTC(),
			Data: Facts{Org: item.Org, Meter: item.Meter, Item: &item},
		},
		Deliveries: []Delivery{{Channel: Webhook, Status: Pending}},
	}
	return n.dispatch(ctx, l, func() error {
		if waiting, err := l.waiting(ctx, Webhook); err != nil {
			return err
		} else if waiting >= maxUndelivered {
			return fmt.Errorf("%d releases of %s have not reached the webhook; the next waits for them", waiting, item.Meter)
		}
		return l.add(ctx, []Notice{released})
	})
}

// List returns a page of an org's notices, newest first. With a meter it lists
// the releases of that meter's held work, which have a log of their own.
func (n *Notifier) List(ctx context.Context, org, heldMeter, cursor string, limit int) (notices []Notice, next string, err error) {
	if _, err := n.engine.Account(ctx, org); err != nil {
		return nil, "", err
	}
	if heldMeter != "" && n.engine.Catalog().Meter(heldMeter) == nil {
		return nil, "", &meter.FieldError{Field: "held", Reason: fmt.Sprintf("the catalog has no meter %q", heldMeter)}
	}
	q := meter.ListQuery{Scope: org, Kind: log{meter: heldMeter}.kind(), After: cursor, Descending: true, Limit: limit}
	return meter.Page[Notice](ctx, n.store, q)
}

// Retry has a notice's failed and pending deliveries tried now. What was
// delivered is not sent again.
func (n *Notifier) Retry(ctx context.Context, org, id string) (notice Notice, err error) {
	if _, err := n.engine.Account(ctx, org); err != nil {
		return Notice{}, err
	}
	l, number, err := find(ctx, n.store, org, id)
	if err != nil {
		return Notice{}, err
	}
	err = n.dispatch(ctx, l, func() error {
		notice, err = l.reopen(ctx, number)
		return err
	})
	return notice, err
}

// dispatch makes a change to a log that its couriers must follow.
func (n *Notifier) dispatch(ctx context.Context, l log, change func() error) error {
	if l.ordered() {
		return n.releases.agenda.Around(ctx, l.subject(), change)
	}
	return n.webhooks.agenda.Around(ctx, l.subject(), func() error { return n.mails.agenda.Around(ctx, l.subject(), change) })
}
