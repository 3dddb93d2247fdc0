package redis

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"strconv"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/meter"
)

const (
	// A subscription that has been silent this long is pinged, and dropped if
	// it stays silent as long again.
	pingAfter     = 2 * time.Second
	resubscribeIn = 100 * time.Millisecond
)

// encodeSignal gives the JSON that a script publishes after the recall's number.
func encodeSignal(s meter.Signal) []byte {
	b, _ := json.Marshal(s) // strings always encode
	return b
}

// Watch subscribes, again after each failure, until ctx ends.
func (s *Store) Watch(ctx context.Context, hear func(meter.Signal)) {
	for {
		s.listen(ctx, hear)
		select {
		case <-ctx.Done():
			return
		case <-time.After(resubscribeIn):
		}
	}
}

func (s *Store) listen(ctx context.Context, hear func(meter.Signal)) {
	sub := s.client.Subscribe(ctx, s.channel)
	defer sub.Close()
	defer context.AfterFunc(ctx, func() { _ = sub.Close() })()
	for pinged := false; ; {
		received, err := sub.ReceiveTimeout(ctx, pingAfter)
		if errors.Is(err, os.ErrDeadlineExceeded) && !pinged {
			pinged, err = true, sub.Ping(ctx)
		} else {
			pinged = false
		}
		if err != nil {
			return
		}
		switch received := received.(type) {
		case *goredis.Subscription:
			hear(meter.Signal{Missed: true})
		case *goredis.Message:
			hear(decodeSignal(received.Payload))
		}
	}
}

func decodeSignal(payload string) meter.Signal {
	number, body, _ := strings.Cut(payload, " ")
	recall, err := strconv.ParseInt(number, 10, 64)
	signal := meter.Signal{Recall: recall}
	if err != nil || json.Unmarshal([]byte(body), &signal) != nil {
		return meter.Signal{Missed: true}
	}
	return signal
}
