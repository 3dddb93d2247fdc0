// Package yield cuts background work into slices, so that on a busy core no
// request waits for the whole of it.
package yield

import "time"

const (
	leastSlice = 200 * time.Microsecond
	// Only a sleep lets the scheduler look at the network; runtime.Gosched does not.
	nap = 20 * time.Microsecond
)

// A Slicer is one goroutine's share of its core. The zero Slicer is ready.
type Slicer struct {
	until time.Time
	steps int
}

// Yield lets others run if the slice is used up. The next lasts twice as long
// as they did, so the work has most of the core if it needs that to keep up.
func (s *Slicer) Yield() {
	now := time.Now()
	if now.Before(s.until) {
		return
	}
	var away time.Duration
	if now.Sub(s.until) < time.Second/10 { // otherwise this is a new piece of work
		time.Sleep(nap)
		away = time.Since(now)
	}
	s.until = now.Add(away + max(leastSlice, 2*away))
}

// Step is Yield for each nth step of a loop whose steps are too short to time.
func (s *Slicer) Step(n int) {
	if s.steps++; s.steps >= n {
		s.steps = 0
		s.Yield()
	}
}
