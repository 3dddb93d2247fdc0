package control

import (
	"context"

	"golang.org/x/sync/singleflight"
)

// A probe asks one dependency whether it is there. Callers share one question,
// and stop waiting at their deadline even if the driver does not.
type probe struct {
	ping   func(context.Context) error
	flight singleflight.Group
}

func (p *probe) check(ctx context.Context) error {
	answer := p.flight.DoChan("", func() (any, error) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), pingTimeout)
		defer cancel()
		return nil, p.ping(ctx)
	})
	select {
	case result := <-answer:
		return result.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}
