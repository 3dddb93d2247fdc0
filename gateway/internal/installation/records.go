// Package installation keeps a fleet's Redis, ledger and data directories from
// being mixed up with another's.
//
// A ledger gives itself a random id, which its Redis and its data directories
// keep. A Redis has a random id too, and the ledger lists those that it has been
// used with. So a wrong ledger is plain to see, but an empty Redis may be a lost
// one or a stranger's. It is taken for lost if it has the ledger's namespace, or
// comes with one of the installation's data directories, and if no running node
// answers, through the ledger, that it still has the former one.
package installation

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup"
)

// The scopes of the ledger's documents, beside [rollup.LedgerScope] and [rollup.FormerLedgerScope].
const (
	scopeRedis    = "redis"    // by id, with its namespace; the highest version is the one in use
	scopeQuestion = "question" // one, whose version rises when a node asks which Redis is in use
	scopeAnswer   = "answer"   // by the id of a Redis in use, with the version of the question
)

// Documents in Redis. The stamp and the list of orgs are package meter's.
var (
	labelRef = meter.Ref{Kind: rollup.InstallationKind, ID: "label"}
	stampRef = meter.Ref{Kind: "seal", ID: "seal"}
	anyOrg   = meter.ListQuery{Kind: "org", Limit: 1}
)

// A label is what a Redis says of itself.
type label struct {
	Ledger string `json:"ledger"`
	Redis  string `json:"redis"`
}

func readLabel(ctx context.Context, store redis.Reader) (meter.Versioned[label], error) {
	docs, err := store.Get(ctx, labelRef)
	if err != nil {
		return meter.Versioned[label]{}, fmt.Errorf("ask Redis which installation it belongs to: %w", err)
	}
	stored, err := meter.Decode[label](docs[0])
	if _, damaged := errors.AsType[*meter.UnreadableError](err); damaged {
		err = fmt.Errorf("%w; delete the key PREFIX:{*}:docs:%s", err, labelRef.Kind)
	}
	return stored, err
}

// records are what a ledger says of itself.
type records struct {
	ids      []string // several, if nodes made it together
	former   []string // of the ledgers that it was restored from
	redises  []string
	inUse    rollup.Document // of scopeRedis
	question int64
	answers  map[string]int64
}

type redisRecord struct {
	Namespace string `json:"namespace"`
}

func readRecords(ctx context.Context, ledger rollup.Ledger) (records, error) {
	r := records{answers: map[string]int64{}}
	err := ledger.Documents(ctx, rollup.InstallationKind, func(d rollup.Document) {
		switch d.Scope {
		case rollup.LedgerScope:
			r.ids = append(r.ids, d.ID)
		case rollup.FormerLedgerScope:
			r.former = append(r.former, d.ID)
		case scopeRedis:
			r.redises = append(r.redises, d.ID)
			if d.Version > r.inUse.Version || (d.Version == r.inUse.Version && d.ID > r.inUse.ID) {
				r.inUse = d
			}
		case scopeQuestion:
			r.question = d.Version
		case scopeAnswer:
			r.answers[d.ID] = d.Version
		}
	})
	if err != nil {
		return r, fmt.Errorf("ask ClickHouse which installation it belongs to: %w", err)
	}
	return r, nil
}

func (r records) namespace() string {
	var record redisRecord
	_ = json.Unmarshal([]byte(r.inUse.Body), &record) // then it matches none
	return record.Namespace
}

// continues reports whether this is a ledger, or was restored from it.
func (r records) continues(id string) bool {
	return slices.Contains(r.ids, id) || slices.Contains(r.former, id)
}

func (r records) areOf(l label) bool {
	return slices.Contains(r.ids, l.Ledger) && l.Redis == r.inUse.ID
}

// answeredBesides reports whether a node with any other Redis has answered a question.
func (r records) answeredBesides(redisID string, question int64) bool {
	for id, answered := range r.answers {
		if id != redisID && answered >= question {
			return true
		}
	}
	return false
}
