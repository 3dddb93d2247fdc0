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
	"net/url"
	"regexp"
	"strings"
	"time"

	ch "github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
)

const dialTimeout = 5 * time.Second

var databaseName = regexp.MustCompile(`^[A-Za-z0-9_-]+$`)

// Ledger is a [rollup.Ledger] in one ClickHouse database.
type Ledger struct {
	conn driver.Conn
}

// Open connects to a clickhouse-go DSN, and creates or migrates the database
// and its tables.
func Open(ctx context.Context, dsn string) (*Ledger, error) {
	options, err := parseDSN(dsn)
	if err != nil {
		return nil, err
	}
	l, err := open(ctx, options)
	if err != nil {
		return nil, fmt.Errorf("the ClickHouse at %s: %w", strings.Join(options.Addr, ","), err)
	}
	return l, nil
}

func parseDSN(dsn string) (*ch.Options, error) {
	const shape = "write it as clickhouse://host:9000/database or http://host:8123/database"
	// A parser's own message may quote the password.
	scheme, _, _ := strings.Cut(dsn, "://")
	if scheme != "clickhouse" && scheme != "tcp" && scheme != "http" && scheme != "https" {
		return nil, errors.New("the ClickHouse URL: it has no known scheme; " + shape)
	}
	options, err := ch.ParseDSN(dsn)
	if _, quotesURL := errors.AsType[*url.Error](err); quotesURL {
		return nil, errors.New("the ClickHouse URL: it cannot be read; " + shape + ", with any password percent-encoded")
	}
	if err != nil {
		return nil, fmt.Errorf("the ClickHouse URL: %w; %s", err, shape)
	}
	if options.Auth.Database == "" {
		options.Auth.Database = "tollgate"
	}
	if !databaseName.MatchString(options.Auth.Database) {
		return nil, fmt.Errorf("the ClickHouse database %q: it must be named with letters, digits, _ and -", options.Auth.Database)
	}
	if options.DialTimeout == 0 {
		options.DialTimeout = dialTimeout
	}
	return options, nil
}

func open(ctx context.Context, options *ch.Options) (*Ledger, error) {
	conn, err := ch.Open(options)
	if err != nil {
		return nil, err
	}
	l := &Ledger{conn: conn}
	// Trying the database first lets a user in who may not create one.
	if l.Ping(ctx) != nil {
		err = createDatabase(ctx, *options)
	}
	if err == nil {
		err = l.migrate(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return l, nil
}

func createDatabase(ctx context.Context, options ch.Options) error {
	name := options.Auth.Database
	options.Auth.Database = "default"
	conn, err := ch.Open(&options)
	if err != nil {
		return err
	}
	return errors.Join(conn.Exec(ctx, "CREATE DATABASE IF NOT EXISTS `"+name+"`"), conn.Close())
}

// Ping reports whether the database answers a query.
func (l *Ledger) Ping(ctx context.Context) error {
	var one uint8
	return l.conn.QueryRow(ctx, "SELECT 1").Scan(&one)
}

// Close ends the connections.
func (l *Ledger) Close() error { return l.conn.Close() }
