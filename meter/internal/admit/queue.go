package admit

import (
	"context"
	"runtime"
	"sync"

	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
)

// queue holds each org at most once at each priority, which bounds it.
type queue struct {
	mu      sync.Mutex
	waiting [lease.Urgent + 1][]*org
	ready   chan struct{}
}

func newQueue() *queue { return &queue{ready: make(chan struct{}, 1)} }

func (q *queue) push(o *org, p lease.Priority) {
	q.mu.Lock()
	q.waiting[p] = append(q.waiting[p], o)
	q.mu.Unlock()
	background.Poke(q.ready)
}

// pop waits for orgs and appends up to limit of them to orgs. It appends none
// once ctx has ended.
func (q *queue) pop(ctx context.Context, orgs []*org, limit int) []*org {
	for len(orgs) == 0 && ctx.Err() == nil {
		select {
		case <-ctx.Done():
			return nil
		case <-q.ready:
		}
		runtime.Gosched() // lets requests that are ready to run join in
		q.mu.Lock()
		for p := lease.Urgent; p > lease.NotQueued; p-- {
			n := min(limit-len(orgs), len(q.waiting[p]))
			orgs = append(orgs, q.waiting[p][:n]...)
			if q.waiting[p] = q.waiting[p][n:]; len(q.waiting[p]) > 0 {
				background.Poke(q.ready)
			}
		}
		q.mu.Unlock()
	}
	return orgs
}
