package sqlite

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"maps"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
)

// Sync applies all claims in one transaction.
func (s *Store) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	now := s.now()
	s.mu.Lock()
	for i := range draws {
		bucket := s.buckets[draws[i].Org]
		if bucket == nil {
			bucket = &meter.Bucket{}
			s.buckets[draws[i].Org] = bucket
		}
		bucket.Draw(&draws[i], now)
	}
	s.mu.Unlock()
	if len(claims) == 0 {
		return
	}

	var recalls []meter.Signal
	err := s.db.Write(ctx, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, `DELETE FROM counters WHERE expires < ?`, now.Unix()); err != nil {
			return err
		}
		for i := range claims {
			c := &claims[i]
			state, err := load(ctx, tx, c.Counter)
			if err != nil {
				return err
			}
			if state.apply(c, now) {
				recalls = append(recalls, meter.Signal{Counter: c.Counter, Recall: state.Recall})
			}
			if err := save(ctx, tx, c, state, now); err != nil {
				return err
			}
		}
		return nil
	})
	for i := range claims {
		claims[i].Err = err
	}
	if err == nil {
		s.send(recalls...)
	}
}

// Counts reads counters without changing them.
func (s *Store) Counts(ctx context.Context, counters []meter.Counter) ([]meter.Count, error) {
	counts := make([]meter.Count, len(counters))
	for i, c := range counters {
		state, err := load(ctx, s.db.Reader, c)
		if err != nil {
			return nil, err
		}
		counts[i] = state.count()
	}
	return counts, nil
}

func load(ctx context.Context, from querier, c meter.Counter) (*counter, error) {
	state := &counter{Holders: map[string]*holder{}}
	var text []byte
	err := from.QueryRowContext(ctx, `SELECT state FROM counters WHERE org = ? AND meter = ? AND window = ?`,
		c.Org, c.Meter, c.Window).Scan(&text)
	if errors.Is(err, sql.ErrNoRows) {
		return state, nil
	}
	if err != nil {
		return nil, err
	}
	return state, json.Unmarshal(text, state)
}

func save(ctx context.Context, tx *sql.Tx, c *meter.Claim, state *counter, now time.Time) error {
	text, err := json.Marshal(state)
	if err != nil {
		return err
	}
	_, err = tx.ExecContext(ctx, `INSERT OR REPLACE INTO counters VALUES (?, ?, ?, ?, ?)`,
		c.Counter.Org, c.Counter.Meter, c.Counter.Window, string(text), sql.NullInt64{Int64: now.Add(c.TTL).Unix(), Valid: c.TTL > 0})
	return err
}

// A counter is the stored state of one meter.Counter.
type counter struct {
	Used       int64              `json:"used"`
	Overage    int64              `json:"overage"`
	Recall     int64              `json:"recall"`
	RecalledAt time.Time          `json:"recalled_at,omitzero"`
	Holders    map[string]*holder `json:"holders"`
}

type holder struct {
	Lease    int64           `json:"lease"`
	Seq      int64           `json:"seq"`
	Held     int64           `json:"held"`
	Answered int64           `json:"answered"`
	Touched  time.Time       `json:"touched"`
	Totals   map[int64]int64 `json:"totals"` // by allowance
}

func (k *counter) count() meter.Count { return meter.Count{Used: k.Used, Overage: k.Overage} }

// apply takes the steps of the Redis store's claim.lua, and reports whether it
// started a recall.
func (k *counter) apply(c *meter.Claim, now time.Time) (recalling bool) {
	h := k.Holders[c.Holder]
	if h == nil {
		maps.DeleteFunc(k.Holders, func(_ string, h *holder) bool { return h.Held == 0 && now.Sub(h.Touched) > meter.HolderMemory })
		h = &holder{}
		k.Holders[c.Holder] = h
	}
	others := k.heldByOthers(h, k.Recall+1)
	overshot := false
	if c.Lease > h.Lease || (c.Lease == h.Lease && c.Seq > h.Seq) {
		spent := k.settle(h, c)
		pool := k.count().Room(c.Bound) - others
		if h.Answered = max(h.Answered, min(c.Answers, k.Recall)); h.Held == 0 {
			h.Answered = k.Recall // it has nothing to answer for
		}
		overshot = spent > h.Held && pool < c.Keep && c.Bound != meter.Bound{}
		h.Held, h.Touched = max(c.Keep, grant(c, pool, now.Sub(k.RecalledAt) < meter.RecallQuiet)), now
	}

	short, awaits := h.Held < c.Least, c.Awaits
	if recalling = others > 0 && (overshot || (short && (awaits == 0 || awaits > k.Recall))); recalling {
		k.Recall++
		k.RecalledAt, awaits = now, k.Recall
	}
	c.Grant = meter.Grant{Count: k.count(), Held: h.Held}
	if h.Answered < k.Recall {
		c.Grant.Owed = k.Recall
	}
	if short {
		c.Grant.Awaits, c.Grant.Unanswered = awaits, k.heldByOthers(h, awaits)
	}
	return recalling
}

// settle returns the units that the counter had not heard of.
func (k *counter) settle(h *holder, c *meter.Claim) (spent int64) {
	if c.Lease != h.Lease {
		k.Used += h.Held
		h.Held, h.Totals = 0, map[int64]int64{}
	}
	h.Lease, h.Seq = c.Lease, c.Seq
	count := k.count()
	for _, s := range c.Spent {
		units := max(0, s.Total-h.Totals[s.Allowance])
		count.Add(units, s.Allowance)
		h.Totals[s.Allowance] += units
		spent += units
	}
	k.Used, k.Overage = count.Used, count.Overage
	return spent
}

func grant(c *meter.Claim, pool int64, quiet bool) int64 {
	switch {
	case pool < c.Least:
		return 0
	case pool < c.Need || quiet:
		return min(pool, c.Need)
	default:
		return min(c.Want, c.Need+(pool-c.Need)/meter.SpareShare)
	}
}

// heldByOthers adds up the holders besides h that have not answered a recall.
func (k *counter) heldByOthers(h *holder, recall int64) (held int64) {
	for _, other := range k.Holders {
		if other != h && other.Answered < recall {
			held += other.Held
		}
	}
	return held
}
