package redis

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/tollgate-gw/tollgate/rollup/storeurl"
)

const (
	urlShapes = "write it as redis://host:6379/0, redis+sentinel://host:26379,host:26379/GROUP/0 or " +
		"redis+cluster://host:6379,host:6379, with rediss for TLS and any password percent-encoded"

	// A primary that hangs sends no redirect, so only asking finds its successor.
	clusterReloadEvery = time.Second
)

var validPrefix = regexp.MustCompile(`^[A-Za-z0-9_.:-]+$`)

// A target is what a URL names: one server, a Sentinel group or a Cluster.
type target struct {
	options goredis.UniversalOptions
	single  *goredis.Options // nil for a group or a Cluster
	prefix  string
}

func parseURL(text string) (*target, error) {
	u, err := storeurl.Parse(text, "redis", "rediss", "unix", "redis+sentinel", "rediss+sentinel", "redis+cluster", "rediss+cluster")
	if err != nil {
		return nil, err
	}
	t := &target{prefix: cmp.Or(u.Take("prefix"), "tollgate")}
	if !validPrefix.MatchString(t.prefix) {
		return nil, fmt.Errorf("the prefix %q must be made of letters, digits and _ . : -", t.prefix)
	}
	var kind string
	u.Scheme, kind, _ = strings.Cut(u.Scheme, "+")
	all := &t.options
	if kind == "sentinel" {
		all.MasterName, u.Path, _ = strings.Cut(strings.TrimPrefix(u.Path, "/"), "/")
		all.SentinelUsername, all.SentinelPassword = u.Take("sentinel_username"), u.Take("sentinel_password")
	}
	tls := u.TakeTLS()
	one, err := goredis.ParseURL(u.ForDriver())
	if err != nil {
		return nil, err
	}
	if err := tls.Apply(one.TLSConfig); err != nil {
		return nil, err
	}
	one.ContextTimeoutEnabled = true
	one.DialTimeout = cmp.Or(one.DialTimeout, 2*time.Second)
	one.DialerRetries = 1 // a command's own retries dial again
	one.PoolSize = cmp.Or(one.PoolSize, 32)
	// A busy server that is sent every TLS handshake at once ends none in time, and is then sent them all again.
	one.MaxConcurrentDials = cmp.Or(one.MaxConcurrentDials, 1)
	one.DisableIdentity = true // a round trip less, within the deadline of a connection's first command
	// A connection to a former primary is dropped only when it refuses a write, so reads get no pool of their own.
	one.PipelinePoolSize = -1
	one.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	t.share(one)

	switch {
	case kind == "sentinel" && all.MasterName == "":
		return nil, errors.New("it does not name the group that the Sentinels watch")
	case kind == "sentinel":
		all.Addrs = u.Addrs("26379")
	case kind == "cluster" && one.DB != 0:
		return nil, errors.New("a Cluster has only database 0")
	case kind == "cluster":
		all.Addrs = u.Addrs("6379")
	case len(u.Hosts) > 1:
		return nil, errors.New("several addresses need +sentinel or +cluster in the scheme")
	default:
		all.Addrs, t.single = []string{one.Addr}, one
	}
	return t, nil
}

// share gives every server of a group or a Cluster the options of one.
func (t *target) share(one *goredis.Options) {
	all := &t.options
	all.Username, all.Password, all.DB, all.TLSConfig = one.Username, one.Password, one.DB, one.TLSConfig
	all.ClientName, all.Protocol = one.ClientName, one.Protocol
	all.DialTimeout, all.ReadTimeout, all.WriteTimeout = one.DialTimeout, one.ReadTimeout, one.WriteTimeout
	all.MaxRetries, all.MinRetryBackoff, all.MaxRetryBackoff = one.MaxRetries, one.MinRetryBackoff, one.MaxRetryBackoff
	all.PoolSize, all.PoolTimeout, all.PoolFIFO = one.PoolSize, one.PoolTimeout, one.PoolFIFO
	all.MaxConcurrentDials, all.DisableIdentity = one.MaxConcurrentDials, one.DisableIdentity
	all.MinIdleConns, all.MaxIdleConns, all.MaxActiveConns = one.MinIdleConns, one.MaxIdleConns, one.MaxActiveConns
	all.ConnMaxIdleTime, all.ConnMaxLifetime = one.ConnMaxIdleTime, one.ConnMaxLifetime
	all.ContextTimeoutEnabled, all.DialerRetries = one.ContextTimeoutEnabled, one.DialerRetries
	all.MaintNotificationsConfig, all.PipelinePoolSize = one.MaintNotificationsConfig, one.PipelinePoolSize
}

func (t *target) connect() goredis.UniversalClient {
	quietDriver()
	switch {
	case t.single != nil:
		return goredis.NewClient(t.single)
	case t.options.MasterName != "":
		return goredis.NewFailoverClient(t.options.Failover())
	}
	options := t.options.Cluster()
	options.ClusterStateReloadInterval = clusterReloadEvery
	return goredis.NewClusterClient(options)
}
