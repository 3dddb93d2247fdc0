// Package clickhouse keeps the ledger in ClickHouse, from 18.16 to current
// versions.
//
// Tables are ReplacingMergeTrees, but a merge may never come, so no query
// relies on one: each reads with FINAL, or first groups by a row's identity.
package clickhouse

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	ch "github.com/ClickHouse/clickhouse-go/v2"
)

// Ledger is a [rollup.Ledger] in one ClickHouse database.
type Ledger struct {
	conn *pool
	placement
	exportedTallies string // stands for the table in an export of an older schema
}

// Open connects to a clickhouse-go DSN, and creates or migrates the database
// and its tables. The DSN's option cluster makes them replicated.
func Open(ctx context.Context, dsn string) (*Ledger, error) {
	return open(ctx, dsn, (*Ledger).prepare)
}

// ErrNoLedger means that the database or its tables have not been made.
var ErrNoLedger = errors.New("the database has no ledger; check --clickhouse")

// OpenToExport changes nothing, so a read-only user will do. On an older
// schema only [Ledger.Export] and reads of documents are sure to work.
func OpenToExport(ctx context.Context, dsn string) (*Ledger, error) {
	return open(ctx, dsn, func(l *Ledger, ctx context.Context) error {
		stored, err := l.usableVersion(ctx)
		if (err == nil && stored == 0) || hasCode(err, codeUnknownDatabase) {
			return ErrNoLedger
		}
		if err != nil {
			return err
		}
		lacking, err := l.missingColumns(ctx, "tallies", addedToTallies)
		l.exportedTallies = talliesWith(lacking)
		return err
	})
}

func open(ctx context.Context, dsn string, prepare func(*Ledger, context.Context) error) (*Ledger, error) {
	options, p, err := parseDSN(dsn)
	if err != nil {
		return nil, fmt.Errorf("the ClickHouse URL: %w; %s", err, urlShapes)
	}
	l := &Ledger{conn: newPool(options), placement: p}
	if err := prepare(l, ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("the ClickHouse at %s: %w", strings.Join(options.Addr, ","), err), l.Close())
	}
	return l, nil
}

func (l *Ledger) prepare(ctx context.Context) error {
	// Trying the database first lets a user in who may not create one. An
	// address that hangs can use up a whole try, and creating waits for every replica.
	if !slices.ContainsFunc(l.conn.options.Addr, func(string) bool { return l.Ping(ctx) == nil }) {
		if err := l.createDatabase(ctx, l.conn.options); err != nil {
			return err
		}
	}
	l.conn.made.Store(true)
	defer l.conn.require("") // a session that began before the tables does not know their engine
	return l.migrate(ctx)
}

// Bind makes a ledger refuse, with [ErrOtherLedger], every server that lacks the
// [rollup.InstallationKind] document with an id. Call it while nothing else uses the ledger.
func Bind(ctx context.Context, l *Ledger, id string) error {
	l.conn.require(id)
	return l.conn.survey(ctx)
}

func (p placement) createDatabase(ctx context.Context, options ch.Options) error {
	options.Auth.Database = "default"
	conn := newPool(&options)
	return errors.Join(conn.Exec(ctx, "CREATE DATABASE IF NOT EXISTS `"+p.database+"`"+p.onCluster()), conn.Close())
}

// Ping reports whether the database answers a query.
func (l *Ledger) Ping(ctx context.Context) error {
	var one uint8
	return l.conn.scan(ctx, &one, "SELECT 1")
}

// Close ends the connections.
func (l *Ledger) Close() error { return l.conn.Close() }
