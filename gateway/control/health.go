package control

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tollgate-gw/tollgate/rollup"
)

// pingTimeout fits inside the second that a probe usually waits.
const pingTimeout = 700 * time.Millisecond

type liveness struct {
	Status string `json:"status" enum:"ok"`
}

// readiness names no address or path, since it needs no token; the log has them.
type readiness struct {
	Status  string `json:"status" enum:"ready,degraded,draining,unready"`
	Journal string `json:"journal" enum:"ok,down"`
	Store   string `json:"store" enum:"ok,down" doc:"Redis, or SQLite in embedded mode."`
	Ledger  string `json:"ledger" enum:"ok,down" doc:"ClickHouse, or SQLite in embedded mode."`
	Stripe  string `json:"stripe" enum:"ok,down,unknown,off" doc:"How this node's latest call went: unknown before the first, and off without a key."`

	Causes []string `json:"causes,omitempty" doc:"Why the journal, the store or the ledger will not be written to, where it answers."`
}

type readinessReply struct {
	Status int
	Body   readiness
}

func (s *server) addHealthRoutes() {
	store, ledger := &probe{ping: s.pingStore, log: s.Log}, &probe{ping: s.Ledger.Ping, log: s.Log}
	register(s, operation{id: "get-health", pattern: "GET /healthz", summary: "Say that the process is running"},
		func(context.Context, *struct{}) (*reply[liveness], error) {
			return &reply[liveness]{liveness{"ok"}}, nil
		})
	register(s, operation{id: "get-readiness", pattern: "GET /readyz", summary: "Say whether this node can serve", timeout: pingTimeout},
		func(ctx context.Context, _ *struct{}) (*readinessReply, error) {
			return s.ready(ctx, store, ledger), nil
		})
	replies := s.api.OpenAPI().Paths["/readyz"].Get.Responses
	replies["503"] = &huma.Response{Description: "The node is draining, or has no room to record usage.", Content: replies["200"].Content}

	metrics := promhttp.HandlerFor(s.Metrics, promhttp.HandlerOpts{})
	register(s, operation{id: "get-metrics", pattern: "GET /metrics", summary: "Read this node's metrics, for Prometheus", gives: formats{textType: anyText}},
		func(context.Context, *struct{}) (*huma.StreamResponse, error) { return handOver(metrics), nil })
}

func (s *server) pingStore(ctx context.Context) error {
	err := s.Engine.Documents().Store.Ping(ctx)
	if _, refused := errors.AsType[*rollup.WriteRefusal](err); err != nil && !refused && s.Store != nil {
		return cmp.Or(s.Store.Ping(ctx), err) // the engine asks nothing of a store under repair
	}
	return err
}

// ready stays at 200 while a shared store is away or failing over: every node would
// leave the load balancer at once, though each can still serve from what it has.
// A store that is out of room does not come back by itself.
func (s *server) ready(ctx context.Context, store, ledger *probe) *readinessReply {
	var (
		storeErr, ledgerErr error
		pings               sync.WaitGroup
	)
	pings.Go(func() { storeErr = store.check(ctx) })
	pings.Go(func() { ledgerErr = ledger.check(ctx) })
	pings.Wait()
	journalErr := s.Journal.Err()

	r := &readinessReply{http.StatusOK, readiness{"ready", state(journalErr), state(storeErr), state(ledgerErr), s.stripeState(), nil}}
	outOfRoom := journalErr != nil
	if journalErr != nil {
		r.Body.Causes = append(r.Body.Causes, journalCause(journalErr))
	}
	for _, err := range []error{storeErr, ledgerErr} {
		if refusal, refused := errors.AsType[*rollup.WriteRefusal](err); refused {
			r.Body.Causes, outOfRoom = slices.Compact(append(r.Body.Causes, refusal.Cause)), outOfRoom || refusal.OutOfRoom
		}
	}
	passing := journalErr != nil && s.PassUncounted
	switch {
	case s.Draining():
		r.Status, r.Body.Status = http.StatusServiceUnavailable, "draining"
	case outOfRoom && !passing:
		r.Status, r.Body.Status = http.StatusServiceUnavailable, "unready"
	case journalErr != nil || storeErr != nil || ledgerErr != nil || r.Body.Stripe == "down":
		r.Body.Status = "degraded"
	}
	return r
}

func journalCause(err error) string {
	errno, fromDisk := errors.AsType[syscall.Errno](err)
	switch {
	case !fromDisk:
		return "the journal is full"
	case errno == syscall.ENOSPC || errno == syscall.EDQUOT:
		return "the journal's disk is full"
	default:
		return "the journal's disk is full or failing: " + errno.Error()
	}
}

func (s *server) stripeState() string {
	if s.Stripe == nil {
		return "off"
	}
	switch made, failed := s.Stripe.LastCall(); {
	case !made:
		return "unknown"
	case failed:
		return "down"
	default:
		return "ok"
	}
}

func state(err error) string {
	if err != nil {
		return "down"
	}
	return "ok"
}
