package clickhouse

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	ch "github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
)

// errUnchecked is how a session learns that the driver has lost its connection.
var errUnchecked = errors.New("the connection was lost")

// A pool stands in for the driver's, which can neither check a new connection
// before it is used nor run two statements on the same one. Behind one address
// there may be several servers.
type pool struct {
	options ch.Options
	turns   chan struct{} // holds one for each session in use
	// split is set from when a server lacked the ledger until a survey finds none that does.
	split atomic.Bool
	made  atomic.Bool // the database, so a server without it is another

	mu       sync.Mutex
	idle     []*session
	ledgerID string // what every server must have, if anything
	closed   bool
}

func newPool(options *ch.Options) *pool {
	const defaultIdle, spare = 5, 5 // as in the driver
	return &pool{options: *options, turns: make(chan struct{}, cmp.Or(max(options.MaxOpenConns, 0), cmp.Or(max(options.MaxIdleConns, 0), defaultIdle)+spare))}
}

// require makes every later session check for a ledger's id. None may be in use.
func (p *pool) require(ledgerID string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ledgerID = ledgerID
	p.closeIdle()
}

func (p *pool) closeIdle() {
	for _, s := range p.idle {
		_ = s.conn.Close() // nothing is in flight on it
	}
	p.idle = nil
}

func (p *pool) Close() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	p.closeIdle()
	return nil
}

func (p *pool) take(ctx context.Context) (*session, error) {
	select {
	case p.turns <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(p.options.DialTimeout):
		return nil, ch.ErrAcquireConnTimeout
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for last := len(p.idle) - 1; last >= 0; last-- {
		s := p.idle[last]
		if p.idle = p.idle[:last]; time.Now().Before(s.ends) {
			return s, nil
		}
		_ = s.conn.Close() // nothing is in flight on it
	}
	s, err := (*session)(nil), ch.ErrConnectionClosed
	if !p.closed {
		s, err = newSession(p.options, p.ledgerID)
	}
	if err != nil {
		<-p.turns
	}
	return s, err
}

// put keeps a session only if its last use went well.
func (p *pool) put(s *session, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err != nil || p.closed {
		_ = s.conn.Close() // err is the one to report
	} else {
		p.idle = append(p.idle, s)
	}
	<-p.turns
}

// explain notes an error that shows the address to lead to a server without the ledger.
func (p *pool) explain(err error) error {
	if p.made.Load() && (hasCode(err, codeUnknownDatabase) || hasCode(err, codeUnknownTable)) {
		err = fmt.Errorf("%w (%w)", ErrOtherLedger, err)
	}
	if errors.Is(err, ErrOtherLedger) {
		p.split.Store(true)
	}
	return err
}

// lend returns how to put a session back. That is done when ctx ends at the latest.
func (p *pool) lend(ctx context.Context, s *session) (giveBack func(error) error) {
	stop := context.AfterFunc(ctx, func() { p.put(s, ctx.Err()) })
	return func(err error) error {
		if stop() {
			p.put(s, err)
		}
		return p.explain(err)
	}
}

// surveyed is how many new connections a survey makes: enough to meet each
// server behind a load balancer that takes them in turn.
const surveyed = 8

// survey fails if the address leads to any server without the ledger.
func (p *pool) survey(ctx context.Context) error {
	p.mu.Lock()
	ledgerID := p.ledgerID
	p.mu.Unlock()
	for range surveyed {
		s, err := newSession(p.options, ledgerID)
		if err != nil {
			return err
		}
		err = s.check(ctx)
		if _ = s.conn.Close(); err != nil {
			return p.explain(err)
		}
	}
	p.split.Store(false)
	return nil
}

// begin runs a statement on a checked connection. Unless it fails, the caller puts the session back.
func (p *pool) begin(ctx context.Context, run func(context.Context, *session) error) (*session, error) {
	if p.split.Load() {
		if err := p.survey(ctx); err != nil {
			return nil, err
		}
	}
	s, err := p.take(ctx)
	if err != nil {
		return nil, err
	}
	if err = s.recheck(ctx); err == nil {
		err = run(s.fitted(ctx), s)
	}
	if errors.Is(err, errUnchecked) {
		if err = s.check(ctx); err == nil {
			err = run(s.fitted(ctx), s)
		}
	}
	if err != nil {
		p.put(s, err)
		return nil, p.explain(err)
	}
	return s, nil
}

func (p *pool) do(ctx context.Context, run func(context.Context, *session) error) error {
	s, err := p.begin(ctx, run)
	if err == nil {
		p.put(s, nil)
	}
	return err
}

func (p *pool) Exec(ctx context.Context, query string, args ...any) error {
	return p.do(ctx, func(ctx context.Context, s *session) error { return s.idleConn().Exec(ctx, query, args...) })
}

// scan reads one value, from what the server has now.
func (p *pool) scan(ctx context.Context, value any, query string, args ...any) error {
	return p.do(ctx, func(ctx context.Context, s *session) error {
		return s.idleConn().QueryRow(ctx, query, args...).Scan(value)
	})
}

// Query sees every write that any replica has confirmed.
func (p *pool) Query(ctx context.Context, query string, args ...any) (driver.Rows, error) {
	var rows driver.Rows
	s, err := p.begin(ctx, func(ctx context.Context, s *session) (err error) {
		if err = s.catchUp(ctx, query); err == nil {
			rows, err = s.idleConn().Query(ctx, query, args...)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return pooledRows{rows, p.lend(ctx, s)}, nil
}

type pooledRows struct {
	driver.Rows
	giveBack func(error) error
}

func (r pooledRows) Close() error { return r.giveBack(cmp.Or(r.Rows.Close(), r.Err())) }

// PrepareBatch returns a batch that must be sent or aborted.
func (p *pool) PrepareBatch(ctx context.Context, query string) (driver.Batch, error) {
	var batch driver.Batch
	s, err := p.begin(ctx, func(ctx context.Context, s *session) (err error) {
		batch, err = s.idleConn().PrepareBatch(ctx, query)
		return err
	})
	if err != nil {
		return nil, err
	}
	return pooledBatch{batch, func() error { return s.recheck(ctx) }, p.lend(ctx, s)}, nil
}

type pooledBatch struct {
	driver.Batch
	recheck  func() error
	giveBack func(error) error
}

// Send fails if the rows may have gone to another server, so that they are sent again.
func (b pooledBatch) Send() error {
	err := b.Batch.Send()
	if err == nil {
		err = b.recheck()
	}
	return b.giveBack(err)
}

// Abort costs the session its connection.
func (b pooledBatch) Abort() error {
	err := b.Batch.Abort()
	_ = b.giveBack(errUnchecked)
	return err
}
