// Package yield splits background work into slices, so that on a busy core no
// request waits for the whole of it.
package yield

import "time"

const (
	leastSlice = 200 * time.Microsecond
	// Only a sleep lets the scheduler look at the network; runtime.Gosched does not.
	nap = 20 * time.Microsecond
	// modestFor is how long a piece of work makes do with a fifth of the core.
	modestFor = 250 * time.Millisecond
	// ManyRows is the size of a full batch, and so a sign of a backlog.
	ManyRows = 32_768
	// pause is the gap after which more work is a new piece.
	pause = 100 * time.Millisecond
)

// A Slicer is one goroutine's share of its core. The zero Slicer is ready.
type Slicer struct {
	// Behind says that the work has a backlog, and cannot afford to be modest.
	Behind bool

	began, until time.Time
	steps        int
}

// Yield lets others run if the slice is used up.
func (s *Slicer) Yield() {
	now := time.Now()
	switch {
	case now.Before(s.until):
	case now.Sub(s.until) >= pause:
		s.began, s.until = now, now.Add(leastSlice)
	default:
		time.Sleep(nap)
		away := time.Since(now)
		s.until = now.Add(away + s.nextSlice(now, away))
	}
}

// nextSlice follows how long the others have just run. Work that is behind or
// drags on takes two thirds of the core, so that it keeps up under any load.
func (s *Slicer) nextSlice(now time.Time, away time.Duration) time.Duration {
	if s.Behind || now.Sub(s.began) >= modestFor {
		return max(leastSlice, 2*away)
	}
	return max(leastSlice, away/4)
}

// Step is Yield for each nth step of a loop whose steps are too short to time.
func (s *Slicer) Step(n int) {
	if s.steps++; s.steps >= n {
		s.steps = 0
		s.Yield()
	}
}
