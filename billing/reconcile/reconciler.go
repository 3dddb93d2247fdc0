// Package reconcile closes billing periods, and shows whether Stripe's invoices
// agree with the ledger. Nothing about a [Line] is stored but what finance
// decided: it is worked out from the ledger, the outbox and Stripe each time.
package reconcile

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/scan"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	workers                = 4
	orgTimeout             = 2 * time.Minute
	firstWait, longestWait = 250 * time.Millisecond, 4 * time.Second
	// margin reaches back to the start of any billing month that a range touches.
	margin = 32 * 24 * time.Hour
)

// Config configures [New].
type Config struct {
	Engine   *meter.Engine
	Ledger   rollup.Ledger
	Reporter *billing.Reporter
	Stripe   *billing.Stripe
	Follower *follow.Follower // optional, and not in use yet, since the reconciler becomes its observer
	Now      func() time.Time
	Log      *slog.Logger
}

// A Reconciler is one node's part in closing and checking periods.
type Reconciler struct {
	cfg       Config
	documents meter.Documents
	stripe    *billing.Stripe
	// Each has its own workers, so that a last report never waits for a review.
	closes, reviews *meter.Agenda
}

// New makes no call, and closes no period until [Reconciler.Run].
func New(cfg Config) *Reconciler {
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	r := &Reconciler{
		cfg: cfg, documents: cfg.Engine.Documents(), stripe: cfg.Stripe,
		closes: cfg.Engine.NewAgenda("close"), reviews: cfg.Engine.NewAgenda("reconcile"),
	}
	if cfg.Follower != nil {
		cfg.Follower.Observe("reconcile", observer{r})
	}
	return r
}

// A Query asks for the lines whose periods overlap a range.
type Query struct {
	Org string // empty for all
	// A zero From is the start of last month, or of an org's earliest period that
	// is not settled. A zero To has no end.
	From, To time.Time
	Cursor   string
	Limit    int // of orgs; zero for all
}

// Lines reconciles a page of orgs. Lines are sorted by org, period and meter.
func (r *Reconciler) Lines(ctx context.Context, q Query) (lines []Line, next string, err error) {
	if !q.To.IsZero() && !q.From.Before(q.To) {
		return nil, "", &meter.FieldError{Field: "to", Reason: "must be later than from"}
	}
	accounts, next, err := r.accounts(ctx, q)
	if err != nil {
		return nil, "", err
	}
	found := make([][]Line, len(accounts))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(workers)
	for i, account := range accounts {
		group.Go(func() error {
			err := meter.Guard(r.cfg.Log, func() (err error) {
				found[i], err = r.linesOf(ctx, account, q)
				return err
			})
			if err != nil && (q.Org != "" || !r.documents.ReportUnreadable(err)) {
				return fmt.Errorf("reconcile %s: %w", account.Org, err)
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, "", err
	}
	return slices.Concat(found...), next, nil
}

func (r *Reconciler) accounts(ctx context.Context, q Query) (accounts []meter.Account, next string, err error) {
	if q.Org != "" {
		account, err := r.cfg.Engine.Account(ctx, q.Org)
		return []meter.Account{account}, "", err
	}
	if q.Limit > 0 {
		return r.cfg.Engine.Accounts(ctx, q.Cursor, q.Limit)
	}
	err = scan.Accounts(ctx, r.cfg.Engine, q.Cursor, func(account meter.Account) error {
		accounts = append(accounts, account)
		return nil
	})
	return accounts, "", err
}

func (r *Reconciler) linesOf(ctx context.Context, account meter.Account, q Query) (lines []Line, err error) {
	if q.From.IsZero() {
		mark, err := r.markOf(ctx, account)
		if err != nil {
			return nil, err
		}
		latest := meter.Earliest(r.cfg.Now(), q.To)
		q.From = meter.Earliest(mark.Value.From, catalog.Month.At(latest, catalog.Cycle{}).Start.AddDate(0, -1, 0))
	}
	s, err := r.statement(ctx, account, rollup.Range{From: q.From, To: q.To})
	if err != nil {
		return nil, err
	}
	for _, p := range s.periods {
		lines = append(lines, p.Line)
	}
	return lines, nil
}

// find works out one line afresh.
func (r *Reconciler) find(ctx context.Context, org, id string) (*statement, *period, error) {
	account, err := r.cfg.Engine.Account(ctx, org)
	if err != nil {
		return nil, nil, err
	}
	start, ok := startOf(id)
	if !ok {
		return nil, nil, ErrUnknownLine
	}
	s, err := r.statement(ctx, account, rollup.Range{From: start, To: start.Add(time.Second)})
	if err != nil {
		return nil, nil, err
	}
	i := slices.IndexFunc(s.periods, func(p *period) bool { return p.ID == id })
	if i < 0 {
		return nil, nil, ErrUnknownLine
	}
	return s, s.periods[i], nil
}
