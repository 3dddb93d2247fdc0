package redis

import (
	"context"
	"fmt"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// Namespace says, in words, which of a server's keys a URL names.
func Namespace(redisURL string) (string, error) {
	t, err := parseURL(redisURL)
	if err != nil {
		return "", fmt.Errorf("the Redis URL: %w; %s", err, urlShapes)
	}
	return fmt.Sprintf("prefix %s in database %d", t.prefix, t.options.DB), nil
}

// A Reader is the part of a [Store] that reads documents.
type Reader interface {
	Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error)
	List(ctx context.Context, q meter.ListQuery) ([]rollup.Document, error)
}

// Peek lets read look at documents other than receipts. Unlike [Open], it writes nothing.
func Peek(redisURL string, read func(Reader) error) error {
	t, err := parseURL(redisURL)
	if err != nil {
		return fmt.Errorf("the Redis URL: %w; %s", err, urlShapes)
	}
	s := &Store{client: t.connect(), prefix: t.prefix}
	defer s.client.Close()
	return read(s)
}
