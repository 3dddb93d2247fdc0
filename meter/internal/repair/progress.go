package repair

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/background"
)

const (
	slowRepair    = 5 * time.Second
	slowRepeatsIn = 15 * time.Second
)

// progress is what a node has to tell of a repair that is slow.
type progress struct {
	mu       sync.Mutex
	awaited  string
	restarts int
	setback  error // the cause of the last restart
}

func (p *progress) await(what string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.awaited = what
}

func (p *progress) restart(cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.restarts, p.setback = p.restarts+1, cause
}

func (p *progress) describe() (attrs []any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if attrs = []any{"waiting_for", p.awaited}; p.restarts > 0 {
		attrs = append(attrs, "restarts", p.restarts, "last_cause", p.setback)
	}
	return attrs
}

// tell runs until ctx ends.
func (p *progress) tell(ctx context.Context, log *slog.Logger) {
	began := time.Now()
	for wait := slowRepair; background.Pause(ctx, wait) == nil; wait = slowRepeatsIn {
		log.With("so_far", time.Since(began).Round(time.Second)).Warn("the repair is taking long", p.describe()...)
	}
}
