package background_test

import (
	"context"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
)

func TestAJobThatPanicsStartsAgain(t *testing.T) {
	t.Parallel()
	log := NewLog(t)
	var runs []context.Context
	background.KeepRunning(t.Context(), log.Logger, func(ctx context.Context) {
		if runs = append(runs, ctx); len(runs) == 1 {
			panic("oops")
		}
		Fails(t, runs[0].Err(), "canceled")
	})
	Equal(t, "runs", len(runs), 2)
	Contains(t, log.String(), "panic=oops", "panics_test.go")
}
