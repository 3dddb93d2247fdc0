package background

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"runtime/debug"
	"time"
)

const restartAfter = time.Second

// ErrPanic is what [Guard] makes of a panic.
var ErrPanic = errors.New("a fault in Tollgate stopped this work; the node's log has it")

// Guard turns a panic in work into an error, and logs it. A nil log is the default one.
func Guard(log *slog.Logger, work func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			cmp.Or(log, slog.Default()).Error("panic; only the work at hand is given up", "panic", value, "stack", string(debug.Stack()))
			err = ErrPanic
		}
	}()
	return work()
}

// KeepRunning runs a background job, and starts it again after a panic.
func KeepRunning(ctx context.Context, log *slog.Logger, job func(context.Context)) {
	once := func() error {
		ctx, cancel := context.WithCancel(ctx) // so that what it started ends with it
		defer cancel()
		job(ctx)
		return nil
	}
	for Guard(log, once) != nil {
		select {
		case <-ctx.Done():
			return
		case <-time.After(restartAfter):
		}
	}
}
