package sqlite

import (
	"encoding/json"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

// A storedCounter is a counter's state as its row has it.
type storedCounter struct {
	Runs       []storedSpending        `json:"runs"`
	Recall     int64                   `json:"recall"`
	RecalledAt time.Time               `json:"recalled_at,omitzero"`
	Holders    map[string]storedHolder `json:"holders"`
}

type storedHolder struct {
	Lease    int64            `json:"lease"`
	Seq      int64            `json:"seq"`
	Held     int64            `json:"held"`
	Answered int64            `json:"answered"`
	Touched  time.Time        `json:"touched"`
	Spent    []storedSpending `json:"spent"`
}

type storedSpending struct {
	Revision   int64  `json:"revision"`
	SinceMilli int64  `json:"since_milli"`
	Allowance  int64  `json:"allowance"`
	Cap        string `json:"cap,omitempty"`
	Total      int64  `json:"total"`
}

func encodeCounter(s *counter.State) ([]byte, error) {
	spendings := func(all []counter.Spending) (stored []storedSpending) {
		for _, s := range all {
			stored = append(stored, storedSpending{s.Allowance.Revision, s.Allowance.SinceMilli, s.Allowance.Units, s.Allowance.Cap, s.Total})
		}
		return stored
	}
	stored := storedCounter{spendings(s.Runs), s.Recall, s.RecalledAt, map[string]storedHolder{}}
	for _, h := range s.Holders {
		stored.Holders[h.Name] = storedHolder{h.Lease, h.Seq, h.Held, h.Answered, h.Touched, spendings(h.Spent)}
	}
	return json.Marshal(stored)
}

func decodeCounter(text []byte) (*counter.State, error) {
	spendings := func(stored []storedSpending) (all []counter.Spending) {
		for _, s := range stored {
			all = append(all, counter.Spending{Allowance: counter.Allowance{Revision: s.Revision, SinceMilli: s.SinceMilli, Units: s.Allowance, Cap: s.Cap}, Total: s.Total})
		}
		return all
	}
	var stored storedCounter
	err := json.Unmarshal(text, &stored)
	s := &counter.State{Runs: spendings(stored.Runs), Recall: stored.Recall, RecalledAt: stored.RecalledAt}
	for name, h := range stored.Holders {
		holder := counter.Holder{Name: name, Lease: h.Lease, Seq: h.Seq, Held: h.Held, Spent: spendings(h.Spent)}
		s.Holders = append(s.Holders, counter.HolderState{Holder: holder, Answered: h.Answered, Touched: h.Touched})
	}
	return s, err
}
