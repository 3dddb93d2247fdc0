package rollup

import (
	"context"
	"hash/maphash"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

const (
	trafficSlots = 1 << 15
	// Past trafficRoom a new cell loses its org and route. The slots that are
	// left hold every cause, status and latency that there is.
	trafficRoom = trafficSlots * 3 / 4
	// Counts go to the journal this often, or each second while there are many.
	trafficEvery     = 5 * time.Second
	samplesPerRecord = 32
)

// latencySteps are what a latency is rounded up to: ten steps to a decade, from
// 0.1 ms to 800 s.
var latencySteps = func() (steps []time.Duration) {
	for unit := 10 * time.Microsecond; unit <= 10*time.Second; unit *= 10 {
		for _, tenths := range []int64{10, 12, 15, 20, 25, 30, 40, 50, 60, 80} {
			steps = append(steps, time.Duration(int64(unit)*tenths))
		}
	}
	return steps
}()

// A Request is who asked for what, and the status of the answer. Its strings
// are kept, so they must not point into a buffer.
type Request struct {
	Org    string // empty without a valid key
	Route  string // empty if none matches
	Status int
}

// Traffic counts refusals, upstream errors and latencies in memory, and
// journals the counts, so that a flood costs the disk no more than a trickle.
// Counting takes no lock and allocates nothing. A nil Traffic counts nothing.
type Traffic struct {
	journal *Journal
	now     func() time.Time
	seed    maphash.Seed
	active  atomic.Pointer[trafficTable]

	flushing sync.Mutex // guards spare
	spare    *trafficTable
}

// A trafficTable is an open-addressed hash table that only grows.
type trafficTable struct {
	writers atomic.Int64
	used    atomic.Int64
	slots   [trafficSlots]struct {
		claimed atomic.Bool
		count   atomic.Int64 // cell may be read once this is above 0
		cell    trafficCell
	}
}

type trafficCell struct {
	Request
	measure Measure
	cause   string
	latency time.Duration
	minute  int64
}

// NewTraffic returns a counter that writes nothing until Run or Flush.
func NewTraffic(journal *Journal, now func() time.Time) *Traffic {
	t := &Traffic{journal: journal, now: now, seed: maphash.MakeSeed(), spare: new(trafficTable)}
	t.active.Store(new(trafficTable))
	return t
}

// Refused counts a request that the gateway turned away.
func (t *Traffic) Refused(r Request, cause string) {
	t.count(trafficCell{Request: r, measure: Refusals, cause: cause})
}

// Failed counts a request that the upstream did not answer.
func (t *Traffic) Failed(r Request, cause string) {
	t.count(trafficCell{Request: r, measure: UpstreamErrors, cause: cause})
}

// Answered counts an upstream's reply, and one of status 5xx as an error too.
func (t *Traffic) Answered(r Request, took time.Duration) {
	step, _ := slices.BinarySearch(latencySteps[:len(latencySteps)-1], took)
	t.count(trafficCell{Request: r, measure: Latency, latency: latencySteps[step]})
	if r.Status >= 500 {
		t.Failed(r, "upstream_5xx")
	}
}

func (t *Traffic) count(cell trafficCell) {
	if t == nil {
		return
	}
	cell.minute = Minute.Floor(t.now().Unix())
	for counted := false; !counted; {
		table := t.active.Load()
		table.writers.Add(1)
		if counted = t.active.Load() == table; counted && !table.add(t.seed, cell, trafficRoom) {
			cell.Org, cell.Route = "", ""
			table.add(t.seed, cell, trafficSlots)
		}
		table.writers.Add(-1)
	}
}

// add passes over a slot that is still being filled. The cell then has two,
// which add up like one.
func (table *trafficTable) add(seed maphash.Seed, cell trafficCell, room int64) bool {
	first := maphash.Comparable(seed, cell)
	for i := range uint64(trafficSlots) {
		slot := &table.slots[(first+i)%trafficSlots]
		if !slot.claimed.Load() {
			if table.used.Load() >= room {
				return false
			}
			if !slot.claimed.CompareAndSwap(false, true) {
				continue
			}
			table.used.Add(1)
			slot.cell = cell
		} else if slot.count.Load() == 0 || slot.cell != cell {
			continue
		}
		slot.count.Add(1)
		return true
	}
	return false
}

// Run flushes until ctx ends, and once more then.
func (t *Traffic) Run(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	defer t.Flush()
	for waited := time.Second; ; waited += time.Second {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if waited >= trafficEvery || t.active.Load().used.Load() > trafficSlots/8 {
			t.Flush()
			waited = 0
		}
	}
}

// Flush journals the counts so far. They are nobody's money, so they are
// dropped while the journal is full or failing, which it reports itself.
func (t *Traffic) Flush() {
	if t == nil {
		return
	}
	t.flushing.Lock()
	defer t.flushing.Unlock()
	if t.active.Load().used.Load() == 0 {
		return
	}
	table := t.active.Swap(t.spare)
	t.spare = table
	for table.writers.Load() > 0 {
		runtime.Gosched()
	}
	var record Record
	for i := range table.slots {
		if slot := &table.slots[i]; slot.claimed.Load() {
			record.addSample(slot.cell.sample(slot.count.Swap(0)))
			slot.cell = trafficCell{}
			slot.claimed.Store(false)
			if table.used.Add(-1)%samplesPerRecord == 0 {
				if t.journal.Err() == nil {
					_ = t.journal.Append(&record)
				}
				record.Reset()
			}
		}
	}
}

func (c *trafficCell) sample(count int64) *sample {
	series := Series{Measure: c.measure, Org: c.Org, Route: c.Route, Status: c.Status, Label: c.cause}
	if c.measure == Latency {
		series.Label = strconv.FormatFloat(float64(c.latency)/float64(time.Millisecond), 'f', -1, 64)
	}
	return &sample{series, c.minute, Stats{Events: count, Quantity: count, Min: 1, Max: 1, Latest: 1}}
}
