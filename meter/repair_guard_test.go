package meter

import (
	"context"
	"errors"
	"testing"
)

var errNoAnswer = errors.New("no answer")

type silentWitness struct{ Witness }

func (silentWitness) Testify(context.Context, string, Ref) (Testimony, error) {
	return Testimony{}, errNoAnswer
}

// An awardingStore grants every claim, and says that so much is used.
type awardingStore struct {
	Store
	used int64
}

func (s awardingStore) Sync(_ context.Context, claims []Claim, _ []Draw) {
	for i := range claims {
		claims[i].Award = Award{Held: 10, Count: Count{Used: s.used}}
	}
}

func TestACounterThatFellIsNotBelievedWhenTheCheckFails(t *testing.T) {
	for _, c := range []struct {
		known, used int64
		want        error
	}{{known: 0, used: 0}, {known: 40, used: 40}, {known: 40, used: 39, want: errNoAnswer}, {known: 40, used: 0, want: errNoAnswer}} {
		g := &guard{Store: awardingStore{used: c.used}, witness: silentWitness{}, epoch: "trusted"}
		claims := []Claim{{LastUsed: c.known}}
		if g.Sync(t.Context(), claims, nil); !errors.Is(claims[0].Err, c.want) {
			t.Errorf("%d used after %d: got %v, want %v", c.used, c.known, claims[0].Err, c.want)
		}
	}
}
