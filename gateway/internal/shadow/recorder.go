package shadow

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// MaxOrgRows is how many rows a node holds before it counts further orgs as
	// OtherOrgs. It keeps a day's rows until the day ends, so this also bounds
	// what one run adds to the store in a day.
	MaxOrgRows = 10_000
	// maxRows is reached only if the store stays away for many days.
	maxRows = 2 * MaxOrgRows

	flushEvery   = 5 * time.Second
	flushTimeout = 5 * time.Second
	rowsPerWrite = 100
	oneDay       = 24 * time.Hour
)

type key struct {
	day        time.Time
	org, route string
	cause      meter.Cause
}

// A count is this node's share of a row.
type count struct {
	key key
	// run is new for each count, so one that was dropped and begun again, after
	// a clock went back, adds to its row.
	run           string
	total, stored int64
}

// A Recorder counts in memory, and keeps the counts in the store.
type Recorder struct {
	documents meter.Documents
	now       func() time.Time
	flushing  chan struct{} // a lock that a caller can give up on
	stop      context.CancelFunc
	stopped   chan struct{}

	mu     sync.Mutex // never held while the store is asked
	counts map[key]*count
}

// Start returns a recorder that flushes every few seconds until Close.
func Start(documents meter.Documents, now func() time.Time) *Recorder {
	ctx, stop := context.WithCancel(context.Background())
	r := &Recorder{
		documents: documents, now: now, counts: map[key]*count{},
		flushing: make(chan struct{}, 1), stop: stop, stopped: make(chan struct{}),
	}
	go r.keepFlushing(ctx)
	return r
}

func (r *Recorder) keepFlushing(ctx context.Context) {
	defer close(r.stopped)
	ticker := time.NewTicker(flushEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if err := meter.Guard(r.documents.Log, func() error { return r.Flush(ctx) }); err != nil && ctx.Err() == nil {
			r.documents.Log.Warn("shadow counts are not stored yet; they stay in memory for the next try", "error", err)
		}
	}
}

// Close ends the background work and flushes once more, even if ctx has ended.
func (r *Recorder) Close(ctx context.Context) error {
	r.stop()
	<-r.stopped
	return r.Flush(context.WithoutCancel(ctx))
}

// Record counts one request. org is empty if its key was not good.
func (r *Recorder) Record(org, route string, cause meter.Cause) {
	k := key{r.today(), org, route, cause}
	r.mu.Lock()
	defer r.mu.Unlock()
	c := r.counts[k]
	if c == nil && org != "" && len(r.counts) >= MaxOrgRows {
		k.org = OtherOrgs
		c = r.counts[k]
	}
	if c == nil {
		if len(r.counts) >= maxRows {
			return
		}
		c = &count{key: k, run: rand.Text()[:12]}
		r.counts[k] = c
	}
	c.total++
}

func (r *Recorder) today() time.Time { return r.now().UTC().Truncate(oneDay) }

// Flush stores what was recorded before the call. What it cannot store in a few
// seconds stays for the next.
func (r *Recorder) Flush(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, flushTimeout)
	defer cancel()
	select {
	case r.flushing <- struct{}{}:
		defer func() { <-r.flushing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	defer r.dropPastDays()
	for batch := range slices.Chunk(r.unstored(), rowsPerWrite) {
		err := r.write(ctx, batch)
		for errors.Is(err, meter.ErrConflict) && ctx.Err() == nil { // another node wrote one of these rows
			err = r.write(ctx, batch)
		}
		if err != nil {
			return err
		}
		r.markStored(batch)
	}
	return nil
}

func (r *Recorder) unstored() (counts []count) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range r.counts {
		if c.total > c.stored {
			counts = append(counts, *c)
		}
	}
	return counts
}

func (r *Recorder) write(ctx context.Context, batch []count) error {
	refs := make([]meter.Ref, len(batch))
	for i, c := range batch {
		refs[i] = meter.Ref{Kind: kind, ID: c.key.tally().id()}
	}
	stored, err := r.documents.Store.Get(ctx, refs...)
	if err != nil {
		return err
	}
	var next []rollup.Document
	for i, c := range batch {
		v, err := meter.Decode[row](stored[i])
		if r.documents.ReportUnreadable(err) {
			continue // its count is lost, and the other orgs' are not
		}
		if v.Version == 0 {
			v.Value = row{c.key.tally(), map[string]int64{}}
		}
		v.Value.Count += c.total - v.Value.Runs[c.run]
		v.Value.Runs[c.run] = c.total
		next = append(next, v.Next())
	}
	if len(next) == 0 {
		return nil
	}
	// Not Save: the ledger keeps every version, and a flood makes one at each flush.
	return r.documents.Store.Put(ctx, next...)
}

func (k key) tally() Tally {
	return Tally{Day: k.day.Format(time.DateOnly), Org: k.org, Route: k.route, Code: string(k.cause)}
}

func (r *Recorder) markStored(batch []count) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range batch {
		r.counts[c.key].stored = c.total
	}
}

func (r *Recorder) dropPastDays() {
	today := r.today()
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.counts, func(k key, c *count) bool { return c.stored == c.total && k.day.Before(today) })
}
