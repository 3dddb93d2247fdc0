package rollup

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tollgate-gw/tollgate/rollup/internal/segment"
)

const (
	defaultSegmentSize = 16 << 20
	// scantSegmentSize lets a node start on a disk that is all but full, and ship.
	scantSegmentSize = 64 << 10
	// syncEvery is half the second that a power cut may cost, which leaves the
	// other half for the sync itself.
	syncEvery = 500 * time.Millisecond
)

var errJournalClosed = errors.New("the journal is closed")

// JournalConfig configures [OpenJournal].
type JournalConfig struct {
	Dir string
	// SegmentSize is 16 MiB by default. Larger segments make fewer tallies
	// but cost memory and lengthen a replay.
	SegmentSize int
	// Limit is the size at which [Journal.Err] says that the journal is full:
	// 4 GiB by default. A small one makes for smaller segments.
	Limit int64
	// Log is written to from Append, so its handler must not block.
	Log     *slog.Logger
	Metrics prometheus.Registerer // optional
}

// A Journal is one node's append-only record. The caller makes sure that only
// one process has a directory open.
type Journal struct {
	dir         string
	segmentSize int
	maxRecord   int
	limit       int64
	troubles    troubles
	earlier     []segment.Name // left by earlier runs

	mu      sync.Mutex
	active  *segment.Writer   // nil once closed
	unsaved bool              // active has records that no sync has saved
	records int64             // appended in this run
	full    []*segment.Writer // finished, waiting for their last sync
	extents []extent          // every segment before active, oldest first

	finishedBytes int64 // of the extents' files; guarded by mu

	syncMu sync.Mutex // held through a sync, so nothing unmaps what is being synced; taken before mu

	spareMu sync.Mutex // held while a segment is made; taken after mu
	spare   *segment.Writer
	last    int64 // the highest segment number so far
	begun   bool  // this run has made a segment

	current  atomic.Int64
	keepFrom atomic.Int64

	wake chan struct{}
	stop chan struct{}
	done chan struct{}
}

// An extent is a segment and how far it has been written.
type extent struct {
	segment.Name
	end   int
	size  int  // of its file, once final
	final bool // nothing more will be appended
}

// OpenJournal starts a new segment in cfg.Dir, after those of earlier runs.
func OpenJournal(cfg JournalConfig) (*Journal, error) {
	limit, largest := cmp.Or(cfg.Limit, defaultJournalLimit), cmp.Or(cfg.SegmentSize, defaultSegmentSize)
	j := &Journal{
		dir:         cfg.Dir,
		segmentSize: int(min(int64(largest), limit/segmentsInLimit)),
		maxRecord:   segment.Room(largest),
		limit:       limit,
		troubles:    troubles{log: cmp.Or(cfg.Log, slog.Default())},
		wake:        make(chan struct{}, 1),
		stop:        make(chan struct{}),
		done:        make(chan struct{}),
	}
	if err := j.open(); err != nil {
		return nil, fmt.Errorf("open journal: %w", err)
	}
	j.addMetrics(cfg.Metrics)
	go j.maintain()
	return j, nil
}

func (j *Journal) open() (err error) {
	if err := os.MkdirAll(j.dir, 0o700); err != nil {
		return err
	}
	if err := segment.RemoveStrayOpenings(j.dir); err != nil {
		return err
	}
	if j.earlier, err = segment.List(j.dir); err != nil {
		return err
	}
	for _, name := range j.earlier {
		header, err := name.Header()
		if err != nil {
			return err
		}
		j.extents = append(j.extents, extent{Name: name, end: header.Size, size: header.Size, final: true})
		j.last, j.finishedBytes = name.Number, j.finishedBytes+int64(header.Size)
	}
	if j.active, err = j.takeSpare(j.segmentSize); err != nil {
		j.troubles.set(cannotGrow, err)
		if j.active, err = j.takeSpare(scantSegmentSize); err != nil {
			return err
		}
	}
	j.checkLimit()
	j.current.Store(j.active.Number)
	return nil
}

// Append writes a record. Once it returns the record survives the death of
// the process, and within a second a power cut too.
func (j *Journal) Append(r *Record) error {
	if len(r.payload) == 0 {
		return nil
	}
	if len(r.payload) > j.maxRecord {
		return fmt.Errorf("a record of %d bytes is %w of %d", len(r.payload), ErrRecordTooLarge, j.maxRecord)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.active == nil {
		return errJournalClosed
	}
	for !j.active.Append(r.payload) {
		if err := j.roll(max(j.segmentSize, segment.SizeFor(len(r.payload)))); err != nil {
			return err
		}
	}
	j.unsaved = true
	j.records++
	return nil
}

// MaxRecord is the most bytes that Append takes at once.
func (j *Journal) MaxRecord() int { return j.maxRecord }

// Segment is the number of the segment being written. A record appended
// afterwards lands there or in a later one.
func (j *Journal) Segment() int64 { return j.current.Load() }

// KeepFrom lets shipped segments below the given number be removed. Until it
// is called all are kept, because their notes may still be needed.
func (j *Journal) KeepFrom(number int64) { j.keepFrom.Store(number) }

// KeepNone says that no note is needed any more.
func (j *Journal) KeepNone() { j.KeepFrom(math.MaxInt64) }

// Notes yields the notes of earlier runs in the order they were written. Call
// it before KeepFrom. Damage is passed over here; the shipper reports it.
func (j *Journal) Notes(yield func(note []byte) error) error {
	for _, name := range j.earlier {
		header, err := name.Header()
		if err != nil {
			return err
		}
		scanner, err := name.Scan(segment.HeaderSize, header.Size)
		if err != nil {
			return err
		}
		for offset, payload, ok := scanner.Next(); ok; offset, payload, ok = scanner.Next() {
			err := eachItem(payload, func(it item) error {
				if it.tag != tagNote {
					return nil
				}
				return yield(it.body)
			})
			if err != nil {
				return fmt.Errorf("%s at byte %d: %w", name.Path(), offset, err)
			}
		}
	}
	return nil
}

// Close finishes and syncs the journal. A shipper can still read it afterwards.
func (j *Journal) Close() error {
	j.mu.Lock()
	if j.active == nil {
		j.mu.Unlock()
		return nil
	}
	j.retireActive()
	j.mu.Unlock()

	close(j.stop)
	<-j.done
	err := j.sync()
	if j.spare != nil {
		err = errors.Join(err, j.spare.Close(), os.Remove(j.spare.Path()))
	}
	return err
}

// roll moves on to the spare, or for want of one to a new segment of this size.
func (j *Journal) roll(size int) error {
	next, err := j.takeSpare(size)
	if err != nil {
		j.troubles.set(cannotGrow, err)
		return err
	}
	j.retireActive()
	j.checkLimit()
	j.active = next
	j.current.Store(next.Number)
	select {
	case j.wake <- struct{}{}:
	default:
	}
	return nil
}

func (j *Journal) retireActive() {
	j.active.Finish()
	j.extents = append(j.extents, extent{Name: j.active.Name, end: j.active.End(), size: j.active.Size(), final: true})
	j.finishedBytes += int64(j.active.Size())
	j.full = append(j.full, j.active)
	j.active, j.unsaved = nil, false
}

func (j *Journal) takeSpare(size int) (*segment.Writer, error) {
	j.spareMu.Lock()
	defer j.spareMu.Unlock()
	err := j.makeSpareLocked(size)
	spare := j.spare
	j.spare = nil
	return spare, err
}

func (j *Journal) makeSpareLocked(size int) error {
	if j.spare != nil {
		return nil
	}
	spare, err := segment.Create(j.dir, j.last+1, size, j.begun)
	if err != nil {
		return err
	}
	j.spare, j.last, j.begun = spare, spare.Number, true
	return nil
}

// maintain does the slow work, so that an append never waits for the disk.
// Making the next segment early also finds a full disk while the active one
// still has room for the requests in flight.
func (j *Journal) maintain() {
	defer close(j.done)
	ticker := time.NewTicker(syncEvery)
	defer ticker.Stop()
	for {
		select {
		case <-j.stop:
			return
		case <-ticker.C:
		case <-j.wake:
		}
		j.troubles.set(cannotSync, j.sync())
		j.spareMu.Lock()
		err := j.makeSpareLocked(j.segmentSize)
		j.spareMu.Unlock()
		j.troubles.set(cannotGrow, err)
	}
}

// Sync returns once all that was appended before the call would survive a power
// cut. Callers that wait at the same time share one write to the disk.
func (j *Journal) Sync() error { return cmp.Or(j.sync(), j.troubles.get(cannotSync)) }

func (j *Journal) sync() error {
	j.syncMu.Lock()
	defer j.syncMu.Unlock()
	j.mu.Lock()
	active, unsaved, full := j.active, j.unsaved, j.full
	j.unsaved, j.full = false, nil
	j.mu.Unlock()

	var err error
	for _, w := range full {
		err = errors.Join(err, w.Close())
	}
	if active != nil && (unsaved || j.troubles.get(cannotSync) != nil) {
		err = errors.Join(err, active.Sync())
	}
	if err != nil { // those who wait must not take it for done
		j.troubles.set(cannotSync, err)
	}
	return err
}

func (j *Journal) appended() int64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.records
}

// written lists every segment, oldest first.
func (j *Journal) written() []extent {
	j.mu.Lock()
	defer j.mu.Unlock()
	extents := slices.Clone(j.extents)
	if j.active != nil {
		extents = append(extents, extent{Name: j.active.Name, end: j.active.End()})
	}
	return extents
}

// discard removes a segment that the ledger has, unless its notes are needed.
// Only the oldest can go, since a later note may cancel an earlier one.
func (j *Journal) discard(e extent) (removed bool, err error) {
	j.mu.Lock()
	oldest := j.extents[0].Name
	j.mu.Unlock()
	if e.Name != oldest || e.Number >= j.keepFrom.Load() {
		return false, nil
	}
	if err := e.Remove(); err != nil {
		return false, err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.extents = slices.DeleteFunc(j.extents, func(other extent) bool { return other.Name == e.Name })
	j.finishedBytes -= int64(e.size)
	j.checkLimit()
	return true, nil
}
