package testbed

import (
	"sync/atomic"
	"time"
)

// A Clock stands still until a test moves it.
type Clock struct {
	nanos atomic.Int64
}

// NewClock returns a clock that shows an RFC 3339 time.
func NewClock(at string) *Clock {
	c := &Clock{}
	c.Set(at)
	return c
}

// Now is what the clock shows.
func (c *Clock) Now() time.Time { return time.Unix(0, c.nanos.Load()).UTC() }

// Set moves the clock to an RFC 3339 time.
func (c *Clock) Set(at string) { c.nanos.Store(Time(at).UnixNano()) }

// Advance moves the clock on.
func (c *Clock) Advance(d time.Duration) { c.nanos.Add(int64(d)) }

// Time reads an RFC 3339 literal, and panics on anything else.
func Time(at string) time.Time {
	t, err := time.Parse(time.RFC3339Nano, at)
	if err != nil {
		panic(err)
	}
	return t.UTC()
}
