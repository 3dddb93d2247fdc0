package control

import (
	"context"
	"errors"
	"log/slog"

	"golang.org/x/sync/singleflight"

	"github.com/tollgate-gw/tollgate/rollup"
)

// A probe asks one dependency whether it is there. Callers share one question,
// and stop waiting at their deadline even if the driver does not.
type probe struct {
	ping   func(context.Context) error
	log    *slog.Logger
	flight singleflight.Group
	logged string // the cause of the last refusal; only the question in flight uses it
}

func (p *probe) check(ctx context.Context) error {
	answer := p.flight.DoChan("", func() (any, error) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), pingTimeout)
		defer cancel()
		err := p.ping(ctx)
		p.logRefusal(err)
		return nil, err
	})
	select {
	case result := <-answer:
		return result.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *probe) logRefusal(err error) {
	if refusal, refused := errors.AsType[*rollup.WriteRefusal](err); refused && refusal.Cause != p.logged {
		p.logged = refusal.Cause
		p.log.Error("writes are refused", "error", err)
	} else if err == nil {
		p.logged = ""
	}
}
