package testbed

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/redis/go-redis/v9"
)

// A sharedServer serves every test of one package, and starts with the first
// test that needs it.
type sharedServer struct {
	variable string // names a running server to use in its place
	scheme   string
	start    func(dir, cpu string) (*Process, string, error)

	once    sync.Once
	process *Process
	dir     string
	url     string
	err     error
}

var (
	sharedRedis      = &sharedServer{variable: "TOLLGATE_TEST_REDIS", scheme: "redis", start: StartRedis}
	sharedClickHouse = &sharedServer{variable: "TOLLGATE_TEST_CLICKHOUSE", scheme: "clickhouse", start: StartClickHouse}
)

// Main runs a package's tests and then stops its servers. Call it from TestMain.
func Main(m *testing.M) int {
	code := m.Run()
	for _, s := range []*sharedServer{sharedRedis, sharedClickHouse, sharedStripeMock} {
		if s.process != nil {
			s.process.Kill()
		}
		if err := os.RemoveAll(s.dir); err != nil {
			fmt.Fprintln(os.Stderr, err)
			code = 1
		}
	}
	return code
}

func (s *sharedServer) base(t testing.TB) *url.URL {
	t.Helper()
	s.once.Do(func() {
		if s.url = os.Getenv(s.variable); s.url != "" {
			return
		}
		if s.dir, s.err = os.MkdirTemp("", "tollgate-"+s.scheme); s.err != nil {
			return
		}
		var addr string
		s.process, addr, s.err = s.start(s.dir, "")
		s.url = s.scheme + "://" + addr
	})
	if s.err != nil && s.variable != "" {
		t.Fatalf("%v\nor set %s to the URL of a running server", s.err, s.variable)
	}
	Check(t, s.err)
	return Must(url.Parse(s.url))(t)
}

func uniqueName() string { return "test_" + strings.ToLower(rand.Text()[:12]) }

// Redis returns the URL of a real Redis, with a key prefix that is this test's
// alone. Its keys are removed when the test ends.
func Redis(t testing.TB) string {
	t.Helper()
	u := sharedRedis.base(t)
	query := u.Query()
	query.Set("prefix", uniqueName())
	u.RawQuery = query.Encode()
	client, prefix := RedisClient(t, u.String())
	t.Cleanup(func() {
		ctx := context.Background()
		keys, err := client.Keys(ctx, prefix+":*").Result()
		if err == nil && len(keys) > 0 {
			err = client.Del(ctx, keys...).Err()
		}
		Check(t, err)
	})
	return u.String()
}

// RedisClient connects to a URL from [Redis], for looking at what is stored.
func RedisClient(t testing.TB, redisURL string) (client *redis.Client, prefix string) {
	t.Helper()
	u := Must(url.Parse(redisURL))(t)
	query := u.Query()
	prefix = query.Get("prefix")
	query.Del("prefix")
	u.RawQuery = query.Encode()
	client = redis.NewClient(Must(redis.ParseURL(u.String()))(t))
	t.Cleanup(func() { Check(t, client.Close()) })
	return client, prefix
}

// ClickHouse returns the DSN of a database on a real ClickHouse. It does not
// exist yet, and is dropped when the test ends.
func ClickHouse(t testing.TB) string {
	t.Helper()
	u := sharedClickHouse.base(t)
	u.Path = "/default"
	conn, name := ClickHouseConn(t, u.String()), uniqueName()
	t.Cleanup(func() { Check(t, conn.Exec(context.Background(), "DROP DATABASE IF EXISTS "+name)) })
	u.Path = "/" + name
	return u.String()
}

// ClickHouseConn connects to a DSN from [ClickHouse], for looking at what is stored.
func ClickHouseConn(t testing.TB, dsn string) clickhouse.Conn {
	t.Helper()
	conn := Must(clickhouse.Open(Must(clickhouse.ParseDSN(dsn))(t)))(t)
	t.Cleanup(func() {
		if err := conn.Close(); !errors.Is(err, os.ErrClosed) {
			Check(t, err)
		}
	})
	return conn
}
