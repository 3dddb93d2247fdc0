package redis

import (
	"context"
	"fmt"
	"strings"
)

// Inspect says whether [Open] and writes would succeed, and changes nothing.
// It returns the [Store.Warnings].
func Inspect(ctx context.Context, redisURL string) (warnings []string, err error) {
	t, err := parseURL(redisURL)
	if err != nil {
		return nil, fmt.Errorf("the Redis URL: %w; %s", err, urlShapes)
	}
	s := &Store{client: t.connect(), prefix: t.prefix}
	defer s.client.Close()
	if err = s.checkFormat(ctx); err == nil {
		err = s.Ping(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("the Redis at %s: %w", strings.Join(t.options.Addrs, ","), err)
	}
	return s.Warnings(ctx), nil
}
