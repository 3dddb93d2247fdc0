package roster

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

const (
	// aloneID names the only node of a store.
	aloneID = "embedded"
	// runsKept bounds the runs that a directory or an entry remembers.
	runsKept    = 32
	listenEvery = roundEvery / 10
)

// Config says who a node is.
type Config struct {
	Store docstore.Store
	// Directory lets the node keep its id from run to run. It is optional.
	Directory *Directory
	// Alone says that no other process can use the store, so the node need not show that it lives.
	Alone                  bool
	Host, Address, Version string
	Now                    func() time.Time // only dates entries
	Log                    *slog.Logger
}

// A Directory is where a node keeps its journal. Only one process can have it at a time.
type Directory struct {
	// Place is the same only for the same directory on the same running system, and never for a copy.
	Place string
	// Identity is what Keep was last given, if anything.
	Identity []byte
	// Keep returns once an identity would survive a power cut.
	Keep func(identity []byte) error
}

// An identity is what a directory knows of its node. The store is told of each
// change only afterwards, so a directory that is behind the store is an old copy.
type identity struct {
	ID    string `json:"id"`
	Place string `json:"place"`
	Runs  []run  `json:"runs"` // the latest, oldest first
}

// A run is how far a directory has followed one run of its node.
type run struct {
	Holder string `json:"holder"`
	Step   int64  `json:"step"` // goes up every few seconds of work, and at the stop
}

// leadsTo reports whether a record is of this directory's past or present.
func (id *identity) leadsTo(r record) bool {
	return r.Holder == "" || slices.ContainsFunc(id.Runs, func(known run) bool { return known.Holder == r.Holder && known.Step >= r.Step })
}

// ErrCopy means that another data directory is the node that this one claims to be.
var ErrCopy = errors.New("it is a copy")

// Join lists a node, unless its format or its directory rules that out. Nothing of
// the directory's journal may be shipped or settled before. Call [Roster.Run] next.
func Join(ctx context.Context, cfg Config) (*Roster, error) {
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	r := &Roster{Config: cfg, holder: rand.Text()[:13]}
	r.self.Node = Node{
		ID: r.holder, Holder: r.holder, Host: cfg.Host, Address: cfg.Address, Version: cfg.Version, Format: Format, OldestFormat: OldestFormat,
	}
	if cfg.Alone {
		r.self.ID = aloneID
		return r, nil
	}
	if err := r.readIdentity(); err != nil {
		return nil, err
	}
	if err := CheckFormats(ctx, cfg.Store); err != nil {
		return nil, err
	}
	return r, docstore.RetryConflicts(ctx, func() error { return r.enter(ctx) })
}

func (r *Roster) readIdentity() error {
	r.identity.ID = r.holder
	if d := r.Directory; d != nil {
		r.identity = identity{ID: "node_" + strings.ToLower(rand.Text()[:10]), Place: d.Place}
		if len(d.Identity) > 0 {
			if err := json.Unmarshal(d.Identity, &r.identity); err != nil {
				return fmt.Errorf("the node's identity is unreadable: %w", err)
			}
		}
		r.self.ID, r.self.Place = r.identity.ID, d.Place
	}
	return nil
}

func (r *Roster) enter(ctx context.Context) error {
	s, err := r.standingOf(ctx, r.self.ID)
	if err != nil {
		return err
	}
	last, known := s.latest()
	// A node that runs is back on an emptied list within a round.
	moved := cmp.Or(last.Place, r.identity.Place) != r.self.Place
	if moved && (!known || (s.listed.Version > 0 && !last.Silent)) {
		r.Log.Info("the data directory was last used elsewhere; waiting to see that its node is not running", "node", r.self.ID)
		if heard, err := r.listen(ctx, s.listed); err != nil {
			return err
		} else if heard {
			return fmt.Errorf("%w of that of the node %s, which is running", ErrCopy, last.name())
		}
	}
	if !r.identity.leadsTo(last) {
		return fmt.Errorf("%w of that of the node %s, which has run on since it was made", ErrCopy, last.name())
	}
	if s.listed.Version > 0 && last.Holder != "" {
		r.self.EarlierHolders, r.self.Leases = latest(last.holders()), last.Leases
	}
	// The stored run stays among them however many starts fail before the store hears of them.
	runs := slices.DeleteFunc(r.identity.Runs, func(known run) bool { return known.Holder == r.holder })
	if len(runs) >= runsKept && runs[0].Holder == last.Holder {
		runs = slices.Delete(runs, 1, 2)
	}
	r.identity.Runs, r.identity.Place = latest(append(runs, run{Holder: r.holder})), r.self.Place
	if err := r.step(); err != nil {
		return err
	}
	return r.put(ctx, s.list(r.describe())...)
}

func latest[T any](runs []T) []T { return runs[max(0, len(runs)-runsKept):] }

// step leaves every copy of the directory behind.
func (r *Roster) step() error {
	if r.Directory == nil {
		return nil
	}
	next := r.identity
	next.Runs = slices.Clone(next.Runs)
	present := &next.Runs[len(next.Runs)-1]
	present.Step++
	text, _ := json.Marshal(next) // strings and numbers always encode
	if err := r.Directory.Keep(text); err != nil {
		return fmt.Errorf("keep the node's identity: %w", err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.identity, r.self.Step = next, present.Step
	return nil
}

// listen reports whether a node writes its entry again before it would be taken for silent.
func (r *Roster) listen(ctx context.Context, e entry) (heard bool, err error) {
	for range silentRounds * roundEvery / listenEvery {
		if err := background.Pause(ctx, listenEvery); err != nil {
			return false, err
		}
		s, err := r.standingOf(ctx, e.Ref.ID)
		if err != nil || s.listed.Version != e.Version {
			return s.listed.Version > 0 && !s.listed.Value.Silent, err
		}
	}
	return false, nil
}
