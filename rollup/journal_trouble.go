package rollup

import (
	"cmp"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/dustin/go-humanize"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

const (
	// MinJournalLimit is the smallest [JournalConfig.Limit].
	MinJournalLimit     = 1 << 20
	defaultJournalLimit = 4 << 30
	// segmentsInLimit is the fewest, since room comes back a segment at a time.
	segmentsInLimit = 8
)

// A trouble is one reason why a journal should be given no new work.
type trouble int

const (
	cannotSync trouble = iota
	cannotGrow
	atLimit
	troubleKinds
)

// troubles come and go one by one. The first is what [Journal.Err] says.
type troubles struct {
	log   *slog.Logger
	first atomic.Pointer[error]

	mu     sync.Mutex
	causes [troubleKinds]error
}

func (t *troubles) get(kind trouble) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.causes[kind]
}

func (t *troubles) set(kind trouble, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err != nil && t.causes[kind] == nil {
		t.log.Error("the journal has no room for more usage, or its disk is failing", "error", err)
	}
	t.causes[kind] = err
	if first := cmp.Or(t.causes[:]...); first != nil {
		t.first.Store(&first)
	} else if t.first.Swap(nil) != nil {
		t.log.Info("the journal takes usage again")
	}
}

// Err says why the journal should be given no new work just now, or is nil. It
// clears once the disk works and the ledger has taken enough.
func (j *Journal) Err() error {
	if err := j.troubles.first.Load(); err != nil {
		return *err
	}
	return nil
}

// size counts the active segment and the spare too. It needs j.mu.
func (j *Journal) size() int64 { return j.finishedBytes + 2*int64(j.segmentSize) }

// checkLimit needs j.mu. The limit stops no append: work that was admitted must
// be recorded, and leases must be noted anew before an old segment can go.
func (j *Journal) checkLimit() {
	var err error
	if j.size()+int64(j.segmentSize) > j.limit {
		err = fmt.Errorf("%s has reached its limit of %s, and shrinks as the ledger takes it", j.dir, humanize.IBytes(uint64(j.limit)))
	}
	j.troubles.set(atLimit, err)
}

func (j *Journal) addMetrics(registerer prometheus.Registerer) {
	gauge := func(name, help string, value func() float64) {
		promauto.With(registerer).NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, value)
	}
	gauge("tollgate_journal_bytes", "The size of the journal's segments.", func() float64 {
		j.mu.Lock()
		defer j.mu.Unlock()
		return float64(j.size())
	})
	gauge("tollgate_journal_limit_bytes", "The size at which the journal is full.", func() float64 { return float64(j.limit) })
	gauge("tollgate_journal_full", "1 while the journal is at its limit, or its disk is full or failing.", func() float64 {
		if j.Err() != nil {
			return 1
		}
		return 0
	})
}
