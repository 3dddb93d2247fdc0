package repair

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"
)

// A node that others wait for rewrites a document as it works. One that leaves
// it alone for deadSilence is taken for dead.
const (
	beatEvery   = time.Second
	deadSilence = 5 * time.Second
)

// showingLife beats before it works and then at an interval, and ends the work if a beat fails.
func showingLife(ctx context.Context, interval time.Duration, beat func() error, work func(context.Context) error) error {
	if err := beat(); err != nil {
		return err
	}
	group, working := errgroup.WithContext(ctx)
	done := make(chan struct{})
	group.Go(func() error {
		defer close(done)
		return work(working)
	})
	group.Go(func() error {
		for {
			select {
			case <-done:
				return nil
			case <-time.After(interval):
			}
			if err := beat(); err != nil {
				return err
			}
		}
	})
	return group.Wait()
}

// A silence is how long another node's document has had one version.
type silence struct {
	version int64
	since   time.Time
}

func (s *silence) tooLong(version int64) bool {
	if version != s.version {
		*s = silence{version, time.Now()}
	}
	return time.Since(s.since) > deadSilence
}
