package repair

import "errors"

var errFenced = errors.New("a repair has begun since the store answered")

// A Fence keeps a repair from falling between the store's word that work is the
// first and its journaling. The repair would not bring that word back, and a
// resend would be the first too. Fences are equal unless a repair came between them.
type Fence struct {
	guard       *Guard
	checkpoints int64
}

// Fenced runs work again if its fence refuses to journal. The guard may be nil.
func (g *Guard) Fenced(work func(Fence) error) error {
	if g == nil {
		return work(Fence{})
	}
	for {
		if err := work(Fence{g, g.checkpoints.Load()}); !errors.Is(err, errFenced) {
			return err
		}
	}
}

// Journal calls add, which must not wait for the store, unless this node has made a
// checkpoint since the fence was set. Its caller must have no lock that a checkpoint takes.
func (f Fence) Journal(add func() error) error {
	if f.guard == nil {
		return add()
	}
	f.guard.journaling.RLock()
	defer f.guard.journaling.RUnlock()
	if f.guard.checkpoints.Load() != f.checkpoints {
		return errFenced
	}
	return add()
}

// checkpoint calls take when no write is between the store and the journal.
func (g *Guard) checkpoint(take func()) {
	g.journaling.Lock()
	defer g.journaling.Unlock()
	g.checkpoints.Add(1)
	take()
}
