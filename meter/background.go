package meter

import (
	"context"
	"log/slog"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/dates"
)

// An Agenda is the fleet's durable list of when each subject needs one kind of
// job. Any node may do it, and one node at a time has a subject's turn.
type Agenda = agenda.Agenda

// A Chore is an agenda's job. It does whatever is due for one subject, such as an
// org, and says when to come back: the zero time for never. It may be run when nothing
// is due, and again after a crash. After an error it is retried within a minute.
type Chore = agenda.Job

// ChoreTimeout is the deadline of one run of a [Chore].
const ChoreTimeout = agenda.JobTimeout

// ErrPanic is what [Guard] makes of a panic.
var ErrPanic = background.ErrPanic

// NewAgenda opens the agenda of one topic.
func (e *Engine) NewAgenda(topic string) *Agenda { return agenda.New(topic, e.documents, e.now) }

// Earliest is the first of some times, where the zero time means never.
func Earliest(times ...time.Time) (first time.Time) { return dates.Earliest(times...) }

// Guard turns a panic in work into an error, and logs it. A nil log is the default one.
func Guard(log *slog.Logger, work func() error) (err error) { return background.Guard(log, work) }

// KeepRunning runs a background job, and starts it again after a panic.
func KeepRunning(ctx context.Context, log *slog.Logger, job func(context.Context)) {
	background.KeepRunning(ctx, log, job)
}

// Pause waits on real time, unless ctx ends first.
func Pause(ctx context.Context, d time.Duration) error { return background.Pause(ctx, d) }
