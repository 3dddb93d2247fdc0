package clickhouse

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"strings"
	"time"

	ch "github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/internal/sqlrows"
)

// ErrOtherLedger is what a ledger answers, after [Bind], when its address leads elsewhere.
var ErrOtherLedger = errors.New("a ClickHouse server at this address does not hold this installation's ledger; " +
	"point --clickhouse at the one that does, or make all servers behind the load balancer replicas with ?cluster=NAME")

// A session is one connection, and what is known of the server at its other end.
type session struct {
	conn     driver.Conn
	options  ch.Options
	ledgerID string
	ends     time.Time // it is not used again after that
	mayDial  bool      // only a check may connect

	checked    bool
	version    *driver.ServerVersion
	readOnly   bool        // the user may neither write nor wait for replicas
	fixed      bool        // nor send any setting
	replicated bool        // the tables may lag behind another server's
	settings   ch.Settings // go with each statement
}

func newSession(options ch.Options, ledgerID string) (s *session, err error) {
	const forever = 100 * 365 * 24 * time.Hour
	s = &session{options: options, ledgerID: ledgerID, ends: time.Now().Add(cmp.Or(options.ConnMaxLifetime, time.Hour))}
	strategy := options.DialStrategy
	if strategy == nil {
		strategy = ch.DefaultDialStrategy
	}
	options.MaxOpenConns, options.MaxIdleConns = 1, 1
	options.ConnMaxLifetime = forever // the pool ends a session, and never between two of its statements
	options.DialStrategy = func(ctx context.Context, _ int, options *ch.Options, dial ch.Dial) (ch.DialResult, error) {
		if !s.mayDial {
			return ch.DialResult{}, errUnchecked
		}
		return strategy(ctx, rand.IntN(len(options.Addr)), options, dial)
	}
	s.conn, err = ch.Open(&options)
	return s, err
}

// idleConn waits for the driver to take the connection back, which it does only after a query has
// returned its last row. Until then it would dial another.
func (s *session) idleConn() driver.Conn {
	const pause, patience = 50 * time.Microsecond, time.Second
	for began := time.Now(); !s.mayDial && s.conn.Stats().Idle == 0 && time.Since(began) < patience; {
		time.Sleep(pause)
	}
	return s.conn
}

// check connects, learns what the server needs, and refuses one without the ledger.
func (s *session) check(ctx context.Context) error {
	s.mayDial = true
	found, err := s.describe(withoutDeadline{ctx})
	s.mayDial = false
	if err != nil {
		return err
	}
	if s.version, err = s.idleConn().ServerVersion(); err != nil {
		return err
	}
	s.readOnly, s.fixed = found["readonly"] != "0", found["readonly"] == "1"
	s.replicated, s.settings = strings.HasPrefix(found["documents"], "Replicated"), ch.Settings{}
	if found["async_insert"] == "1" { // the default from 26.2, which makes each insert wait in a buffer
		s.settings["async_insert"] = 0
	}
	if strings.HasPrefix(found["documents"], "Shared") { // ClickHouse Cloud's replicas
		s.settings["select_sequential_consistency"] = 1
	}
	maps.DeleteFunc(s.settings, func(name string, _ any) bool { return s.options.Settings[name] != nil })
	s.checked = true
	return s.checkLedger(ctx)
}

// describe gives some settings' values, and the engine of the table documents.
func (s *session) describe(ctx context.Context) (map[string]string, error) {
	rows, err := s.idleConn().Query(ctx, `
		SELECT name, value FROM system.settings WHERE name IN ('readonly', 'async_insert')
		UNION ALL SELECT name, engine AS value FROM system.tables WHERE database = ? AND name = 'documents'`, s.options.Auth.Database)
	if err != nil {
		return nil, err
	}
	found := map[string]string{}
	return found, sqlrows.Each(rows, func() error {
		var name, value string
		err := rows.Scan(&name, &value)
		found[name] = value
		return err
	})
}

func (s *session) checkLedger(ctx context.Context) error {
	if s.ledgerID == "" {
		return nil
	}
	const query = "SELECT count() FROM documents WHERE kind = ? AND scope = ? AND id = ?"
	ctx = s.fitted(ctx)
	var found uint64
	count := func() error {
		return s.idleConn().QueryRow(ctx, query, rollup.InstallationKind, rollup.LedgerScope, s.ledgerID).Scan(&found)
	}
	err := count()
	if err == nil && found == 0 && s.replicated { // a new replica may not have fetched it yet
		if err = s.sync(ctx, "documents"); err == nil {
			err = count()
		}
	}
	if err == nil && found == 0 {
		return ErrOtherLedger
	}
	return err
}

// recheck is for each use. A native connection stays with its server, but each HTTP request may go to another.
func (s *session) recheck(ctx context.Context) error {
	if !s.checked {
		return errUnchecked
	}
	if s.options.Protocol != ch.HTTP {
		return nil
	}
	return s.checkLedger(ctx)
}

// fitted gives the driver the settings that this server needs and allows.
func (s *session) fitted(ctx context.Context) context.Context {
	switch {
	case s.fixed:
		return withoutDeadline{ctx}
	case len(s.settings) > 0:
		return ch.Context(ctx, ch.WithSettings(s.settings))
	}
	return ctx
}

// withoutDeadline ends when its context does, but keeps the driver from sending
// max_execution_time, which a user with readonly=1 may not set.
type withoutDeadline struct{ context.Context }

func (withoutDeadline) Deadline() (time.Time, bool) { return time.Time{}, false }

type withoutWaitingKey struct{}

// WithoutWaiting lets reads answer from what their replica has, without waiting for the others' writes.
func WithoutWaiting(ctx context.Context) context.Context {
	return context.WithValue(ctx, withoutWaitingKey{}, true)
}

var tableRead = regexp.MustCompile(`FROM (events|rollups|tallies|documents)\b`)

// catchUp waits until this replica has all that was written to the table which a query reads.
// Unlike select_sequential_consistency, that needs no quorum, so writes go on with one replica.
func (s *session) catchUp(ctx context.Context, query string) error {
	if !s.replicated || ctx.Value(withoutWaitingKey{}) != nil {
		return nil
	}
	if table := tableRead.FindStringSubmatch(query); table != nil {
		return s.sync(ctx, table[1])
	}
	return nil
}

func (s *session) sync(ctx context.Context, table string) error {
	if s.readOnly {
		return nil
	}
	statement := "SYSTEM SYNC REPLICA `" + s.options.Auth.Database + "`." + table
	if s.isAtLeast(23, 4) {
		statement += " LIGHTWEIGHT" // does not wait for merges
	}
	if err := s.idleConn().Exec(ctx, statement); err != nil {
		return fmt.Errorf("wait for the other replicas' writes: %w", err)
	}
	return nil
}

func (s *session) isAtLeast(major, minor uint64) bool {
	v := s.version.Version
	return v.Major > major || (v.Major == major && v.Minor >= minor)
}
