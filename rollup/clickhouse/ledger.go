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
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
)

// Ledger is a [rollup.Ledger] in one ClickHouse database.
type Ledger struct {
	conn driver.Conn
	placement
}

// Open connects to a clickhouse-go DSN, and creates or migrates the database
// and its tables. The DSN's option cluster makes them replicated.
func Open(ctx context.Context, dsn string) (*Ledger, error) {
	options, p, err := parseDSN(dsn)
	if err != nil {
		return nil, fmt.Errorf("the ClickHouse URL: %w; %s", err, urlShapes)
	}
	l, err := open(ctx, options, p)
	if err != nil {
		return nil, fmt.Errorf("the ClickHouse at %s: %w", strings.Join(options.Addr, ","), err)
	}
	return l, nil
}

func open(ctx context.Context, options *ch.Options, p placement) (*Ledger, error) {
	conn, err := ch.Open(options)
	if err != nil {
		return nil, err
	}
	l := &Ledger{conn: conn, placement: p}
	// Trying the database first lets a user in who may not create one. An
	// address that hangs can use up a whole try, and creating waits for every replica.
	if !slices.ContainsFunc(options.Addr, func(string) bool { return l.Ping(ctx) == nil }) {
		err = p.createDatabase(ctx, *options)
	}
	if err == nil {
		err = l.migrate(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return l, nil
}

func (p placement) createDatabase(ctx context.Context, options ch.Options) error {
	options.Auth.Database = "default"
	conn, err := ch.Open(&options)
	if err != nil {
		return err
	}
	return errors.Join(conn.Exec(ctx, "CREATE DATABASE IF NOT EXISTS `"+p.database+"`"+p.onCluster()), conn.Close())
}

// Ping reports whether the database answers a query.
func (l *Ledger) Ping(ctx context.Context) error {
	var one uint8
	return l.conn.QueryRow(ctx, "SELECT 1").Scan(&one)
}

// Close ends the connections.
func (l *Ledger) Close() error { return l.conn.Close() }
