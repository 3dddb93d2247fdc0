package testbed

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// A RedisSetup says where servers keep their files, and how they are guarded.
type RedisSetup struct {
	Dir      string
	Password string     // empty for none
	TLS      *Authority // nil for none; with one, clients must show a certificate too
}

// A RedisNode is one server, which keeps no data on disk, or one Sentinel.
type RedisNode struct {
	*Process
	Addr   string
	Client *redis.Client

	port    string
	command Command
}

// StartRedisNode runs one server, with more lines for its configuration.
func StartRedisNode(s RedisSetup, config ...string) (*RedisNode, error) {
	return s.start(nil, append([]string{`save ""`, "repl-diskless-sync-delay 0", "repl-ping-replica-period 1",
		fmt.Sprintf("masterauth %q", s.Password)}, config...))
}

func (s RedisSetup) start(flags, config []string) (*RedisNode, error) {
	addr, port, err := FreeAddr()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(s.Dir, "redis-")
	if err != nil {
		return nil, err
	}
	options := &redis.Options{Addr: addr, Password: s.Password, MaxRetries: -1, DialerRetries: 1}
	config = append(config, "bind 127.0.0.1", fmt.Sprintf("requirepass %q", s.Password))
	if s.TLS == nil {
		config = append(config, "port "+port)
	} else {
		options.TLSConfig = s.TLS.Config
		config = append(config, "port 0", "tls-port "+port, "tls-replication yes", "tls-cluster yes",
			fmt.Sprintf("tls-ca-cert-file %q\ntls-cert-file %q\ntls-key-file %q", s.TLS.CA, s.TLS.Cert, s.TLS.Key))
	}
	file := filepath.Join(dir, "redis.conf")
	if err := os.WriteFile(file, []byte(strings.Join(config, "\n")+"\n"), 0o600); err != nil {
		return nil, err
	}
	n := &RedisNode{Addr: addr, port: port, command: Command{Args: append([]string{"redis-server", file}, flags...), Dir: dir, Addr: addr}}
	if n.Process, err = Start(n.command); err != nil {
		return nil, err
	}
	n.Client = redis.NewClient(options)
	return n, nil
}

// URL is how Tollgate reaches the nodes. The kind is "", "+sentinel" or "+cluster".
func (s RedisSetup) URL(kind, path string, nodes ...*RedisNode) string {
	var addrs []string
	for _, n := range nodes {
		addrs = append(addrs, n.Addr)
	}
	u, options := url.URL{Scheme: "redis" + kind, Host: strings.Join(addrs, ","), Path: path}, url.Values{}
	if s.TLS != nil {
		u.Scheme, options = "rediss"+kind, s.TLS.Options()
	}
	if s.Password != "" {
		u.User = url.UserPassword("", s.Password)
		if kind == "+sentinel" {
			options.Set("sentinel_password", s.Password)
		}
	}
	u.RawQuery = options.Encode()
	return u.String()
}

// Close ends the server for good.
func (n *RedisNode) Close() {
	n.Kill()
	_ = n.Client.Close() // its connections have died with the server
}

// Restart runs a killed server again at its address, with more flags.
func (n *RedisNode) Restart(flags ...string) error {
	command := n.command
	command.Args = append(command.Args[:len(command.Args):len(command.Args)], flags...)
	p, err := Start(command)
	if err == nil {
		n.Process = p
	}
	return err
}

// Follow makes the node a replica, as a failover does, and waits until it has the data.
func (n *RedisNode) Follow(primary *RedisNode) error {
	if err := n.do("REPLICAOF", "127.0.0.1", primary.port); err != nil {
		return err
	}
	return n.awaitFollowing(primary)
}

func (n *RedisNode) awaitFollowing(primary *RedisNode) error {
	return n.await([]any{"INFO", "replication"}, "master_port:"+primary.port, "master_link_status:up")
}

func (n *RedisNode) do(command ...any) error {
	if err := n.Client.Do(context.Background(), command...).Err(); err != nil {
		return fmt.Errorf("%v at %s: %w", command[:2], n.Addr, err)
	}
	return nil
}

// await repeats a command until its answer has every one of parts.
func (n *RedisNode) await(command []any, parts ...string) error {
	for deadline := time.Now().Add(startPatience); ; time.Sleep(20 * time.Millisecond) {
		answer, err := n.Client.Do(context.Background(), command...).Result()
		text, found := fmt.Sprint(answer), err == nil
		for _, part := range parts {
			found = found && strings.Contains(text, part)
		}
		if found {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%s never answered %v with %q, but with %s %v\n%s", n.Addr, command, parts, text, fmt.Sprint(err), n.Output())
		}
	}
}

// inTurn runs steps until one fails.
func inTurn(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func onEach(nodes []*RedisNode, step func(*RedisNode) error) error {
	for _, n := range nodes {
		if err := step(n); err != nil {
			return err
		}
	}
	return nil
}

func closeAll(nodes ...*RedisNode) {
	for _, n := range nodes {
		if n != nil {
			n.Close()
		}
	}
}
