package repair

import (
	"context"
	"errors"
	"testing"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/rate"
)

var errNoAnswer = errors.New("no answer")

type silentProbe struct{}

func (silentProbe) Testify(context.Context, string, docstore.Ref) (Report, error) {
	return Report{}, errNoAnswer
}

// An awardingStore grants every claim, and says that so much is used.
type awardingStore struct {
	Store
	used int64
}

func (s awardingStore) Sync(_ context.Context, claims []counter.Claim, _ []rate.Draw) {
	for i := range claims {
		claims[i].Award = counter.Award{Held: 10, Count: counter.Count{Used: s.used}}
	}
}

func TestACounterThatFellIsNotBelievedWhenTheCheckFails(t *testing.T) {
	for _, c := range []struct {
		known, used int64
		want        error
	}{{known: 0, used: 0}, {known: 40, used: 40}, {known: 40, used: 39, want: errNoAnswer}, {known: 40, used: 0, want: errNoAnswer}} {
		g := newGuard(Config{Store: awardingStore{used: c.used}, Probe: silentProbe{}})
		g.trust(stamp{Epoch: "trusted"})
		claims := []counter.Claim{{LastUsed: c.known}}
		if g.Sync(t.Context(), claims, nil); !errors.Is(claims[0].Err, c.want) {
			t.Errorf("%d used after %d: got %v, want %v", c.used, c.known, claims[0].Err, c.want)
		}
	}
}
