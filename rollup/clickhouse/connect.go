package clickhouse

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"sync/atomic"
	"time"

	ch "github.com/ClickHouse/clickhouse-go/v2"

	"github.com/tollgate-gw/tollgate/rollup/storeurl"
)

const (
	dialTimeout = 5 * time.Second
	urlShapes   = "write it as clickhouse://host:9000/database or http://host:8123/database, with any password percent-encoded"
)

var validName = regexp.MustCompile(`^[A-Za-z0-9_-]+$`)

func parseDSN(dsn string) (*ch.Options, placement, error) {
	u, err := storeurl.Parse(dsn, "clickhouse", "tcp", "http", "https")
	if err != nil {
		return nil, placement{}, err
	}
	p, tls := placement{cluster: u.Take("cluster")}, u.TakeTLS()
	if u.Scheme == "https" {
		u.Options.Set("secure", "true")
	}
	options, err := ch.ParseDSN(u.ForDriver())
	if _, quotesURL := errors.AsType[*url.Error](err); quotesURL {
		return nil, p, errors.New("it cannot be read")
	}
	if err != nil {
		return nil, p, err
	}
	p.database = cmp.Or(options.Auth.Database, "tollgate")
	options.Auth.Database, options.Addr = p.database, append(options.Addr, u.Hosts[1:]...)
	options.DialTimeout = cmp.Or(options.DialTimeout, dialTimeout)
	if options.ConnOpenStrategy == ch.ConnOpenInOrder {
		options.DialStrategy = new(stickyDialer).dial
	}
	switch {
	case !validName.MatchString(p.database):
		return nil, p, fmt.Errorf("the database %q must be named with letters, digits, _ and -", p.database)
	case p.cluster != "" && !validName.MatchString(p.cluster):
		return nil, p, fmt.Errorf("the cluster %q must be named with letters, digits, _ and -", p.cluster)
	case p.cluster == "" && len(options.Addr) > 1:
		return nil, p, errors.New("several addresses need ?cluster=NAME, or each server would hold only a part of the ledger")
	}
	return options, p, tls.Apply(options.TLS)
}

// A stickyDialer stays with one address until that fails. The driver would
// begin with the first each time, and one that hangs uses up the deadline.
type stickyDialer struct {
	failures atomic.Int64
}

func (d *stickyDialer) dial(ctx context.Context, _ int, options *ch.Options, dial ch.Dial) (result ch.DialResult, err error) {
	for range options.Addr {
		n := d.failures.Load()
		if result, err = dial(ctx, options.Addr[n%int64(len(options.Addr))], options); err == nil {
			break
		}
		if d.failures.CompareAndSwap(n, n+1); ctx.Err() != nil {
			break
		}
	}
	return result, err
}
