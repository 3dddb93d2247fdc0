package clickhouse

import (
	"context"
	"fmt"
	"strings"

	ch "github.com/ClickHouse/clickhouse-go/v2"
)

// Inspect says whether [Open] could use what is there, and changes nothing.
// Unless the schema is current, Open would create or migrate it.
func Inspect(ctx context.Context, dsn string) (current bool, err error) {
	options, p, err := parseDSN(dsn)
	if err != nil {
		return false, fmt.Errorf("the ClickHouse URL: %w; %s", err, urlShapes)
	}
	stored, err := p.inspect(ctx, *options)
	if err != nil && p.isAbsent(ctx, *options) {
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("the ClickHouse at %s: %w", strings.Join(options.Addr, ","), err)
	}
	return stored == schemaVersion, nil
}

func (p placement) inspect(ctx context.Context, options ch.Options) (version int, err error) {
	conn := newPool(&options)
	defer conn.Close()
	return (&Ledger{conn: conn, placement: p}).usableVersion(ctx)
}

// isAbsent reports whether the server answers, and lacks the database.
func (p placement) isAbsent(ctx context.Context, options ch.Options) bool {
	options.Auth.Database = "default"
	conn := newPool(&options)
	defer conn.Close()
	var found uint64
	return conn.scan(ctx, &found, "SELECT count() FROM system.databases WHERE name = ?", p.database) == nil && found == 0
}
