package redis

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"strconv"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/meter"
)

const (
	echoEvery     = time.Second
	echoPatience  = 2 * time.Second
	resubscribeIn = 100 * time.Millisecond
)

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
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	sub := s.client.Subscribe(ctx)
	context.AfterFunc(ctx, func() { _ = sub.Close() })
	// Every server of a Cluster hears every signal. Connecting before naming a
	// channel picks any of them, so listening does not depend on one shard.
	echoChannel := s.channel + ":echo:" + rand.Text()
	if sub.Ping(ctx) != nil || sub.Subscribe(ctx, echoChannel, s.channel) != nil {
		return
	}
	echoes := make(chan struct{}, 1)
	go func() {
		defer cancel()
		s.awaitDeafness(ctx, echoChannel, echoes)
	}()
	for {
		received, err := sub.Receive(ctx)
		if err != nil {
			return
		}
		switch received := received.(type) {
		case *goredis.Subscription:
			if received.Channel == s.channel {
				hear(meter.Signal{Missed: true})
			}
		case *goredis.Message:
			if received.Channel == s.channel {
				hear(s.decodeSignal(received.Payload))
			} else if len(echoes) == 0 {
				echoes <- struct{}{}
			}
		}
	}
}

// awaitDeafness returns when what is published where writes go no longer
// reaches the subscription. A ping would not tell: a deposed primary answers it.
func (s *Store) awaitDeafness(ctx context.Context, channel string, echoes <-chan struct{}) {
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
			return
		case <-time.After(echoEvery):
		}
		attempt, cancel := context.WithTimeout(ctx, echoPatience)
		if s.client.Publish(attempt, channel, "").Err() == nil {
			select {
			case <-echoes:
			case <-attempt.Done():
				cancel()
				return
			}
		}
		cancel()
	}
}

// decodeSignal reads a recall's number and its counter's key, or 0 and a Ref in JSON.
func (s *Store) decodeSignal(payload string) (signal meter.Signal) {
	number, body, _ := strings.Cut(payload, " ")
	var understood bool
	if signal.Recall, _ = strconv.ParseInt(number, 10, 64); signal.Recall > 0 {
		signal.Counter, understood = s.counterAt(body)
	} else {
		understood = json.Unmarshal([]byte(body), &signal.Changed) == nil
	}
	signal.Missed = !understood
	return signal
}
