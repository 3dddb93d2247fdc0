package stripetest

import (
	"sync"
	"time"
)

// Calls allowed in any one second. Meter events have an allowance of their own.
const (
	meterEventRate = 1000
	liveRate       = 100
	sandboxRate    = 25
	endpointRate   = 25
)

type rateLimits struct {
	mu      sync.Mutex
	account lastSecond
	routes  map[string]lastSecond
}

// lastSecond holds the times of admitted calls, oldest first.
type lastSecond []time.Time

func (calls lastSecond) at(now time.Time) lastSecond {
	for len(calls) > 0 && now.Sub(calls[0]) >= time.Second {
		calls = calls[1:]
	}
	return calls
}

func (l *rateLimits) admit(route string, live bool, clock func() time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := clock() // read under the lock, to keep the times in order
	calls := l.routes[route].at(now)
	if route == meterEventsRoute {
		if len(calls) >= meterEventRate {
			return false
		}
	} else {
		accountRate := sandboxRate
		if live {
			accountRate = liveRate
		}
		if l.account = l.account.at(now); len(calls) >= endpointRate || len(l.account) >= accountRate {
			return false
		}
		l.account = append(l.account, now)
	}
	if l.routes == nil {
		l.routes = map[string]lastSecond{}
	}
	l.routes[route] = append(calls, now)
	return true
}
