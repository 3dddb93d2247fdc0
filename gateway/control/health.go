package control

import (
	"context"
	"net/http"
	"sync"
	"time"
)

// pingTimeout fits inside the second that a probe usually waits.
const pingTimeout = 700 * time.Millisecond

type liveness struct {
	Status string `json:"status" enum:"ok"`
}

// readiness gives no reasons, since it needs no token; the log has them.
type readiness struct {
	Status  string `json:"status" enum:"ready,degraded,draining,unready"`
	Journal string `json:"journal" enum:"ok,down"`
	Store   string `json:"store" enum:"ok,down" doc:"Redis, or SQLite in embedded mode."`
	Ledger  string `json:"ledger" enum:"ok,down" doc:"ClickHouse, or SQLite in embedded mode."`
}

type readinessReply struct {
	Status int
	Body   readiness
}

func (s *server) addHealthRoutes() {
	register(s, operation{id: "get-health", pattern: "GET /healthz", summary: "Say that the process is running"},
		func(context.Context, *struct{}) (*reply[liveness], error) {
			return &reply[liveness]{liveness{"ok"}}, nil
		})
	register(s, operation{id: "get-readiness", pattern: "GET /readyz", summary: "Say whether this node can serve", timeout: pingTimeout}, s.ready)
}

// ready stays at 200 while a shared store is away: every node would leave the
// load balancer at once, though each can still serve from what it has.
func (s *server) ready(ctx context.Context, _ *struct{}) (*readinessReply, error) {
	var (
		storeErr, ledgerErr error
		pings               sync.WaitGroup
	)
	pings.Go(func() { storeErr = s.Engine.Documents().Store.Ping(ctx) })
	pings.Go(func() { ledgerErr = s.Ledger.Ping(ctx) })
	pings.Wait()
	journalErr := s.Journal.Err()

	r := &readinessReply{http.StatusOK, readiness{"ready", state(journalErr), state(storeErr), state(ledgerErr)}}
	switch {
	case s.Draining():
		r.Status, r.Body.Status = http.StatusServiceUnavailable, "draining"
	case journalErr != nil && !s.PassUncounted:
		r.Status, r.Body.Status = http.StatusServiceUnavailable, "unready"
	case journalErr != nil || storeErr != nil || ledgerErr != nil:
		r.Body.Status = "degraded"
	}
	return r, nil
}

func state(err error) string {
	if err != nil {
		return "down"
	}
	return "ok"
}
