package docstore

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// noVersion is the Version of a [Damaged] document. No write follows from it.
	noVersion = -1
	// maxNamed bounds the metric's series. Further damage is counted without a name.
	maxNamed = 100
	logEvery = time.Minute
)

// An UnreadableError is a stored document that cannot be understood. The store
// did answer, so asking again does not help, and other documents are fine.
type UnreadableError struct {
	Scope string // the org, or empty for one of the installation's own
	Kind  string
	ID    string // empty if it is all of that kind
	Err   error
}

func (e *UnreadableError) Error() string {
	if e.Scope == "" {
		return fmt.Sprintf("stored %s %q is unreadable: %v", e.Kind, e.ID, e.Err)
	}
	return fmt.Sprintf("stored %s %q of %q is unreadable: %v", e.Kind, e.ID, e.Scope, e.Err)
}

func (e *UnreadableError) Unwrap() error { return e.Err }

// Unreadable is the error for a document, with its cause.
func Unreadable(ref Ref, cause error) error {
	return &UnreadableError{ref.Scope, ref.Kind, ref.ID, cause}
}

// IsUnreadable reports whether an error is or wraps an [UnreadableError].
func IsUnreadable(err error) bool {
	return errors.As(err, new(*UnreadableError))
}

// Damaged is what a store returns for a value that is no document at all, in
// place of failing the others in the same read. [Decode] refuses it.
func Damaged(ref Ref, why string) rollup.Document {
	return rollup.Document{Scope: ref.Scope, Kind: ref.Kind, ID: ref.ID, Version: noVersion, Body: why}
}

// IsDamaged reports whether a document came from [Damaged].
func IsDamaged(doc rollup.Document) bool { return doc.Version == noVersion }

// Damage tells the operator of the unreadable documents that work passes over.
// A nil one writes to the default log.
type Damage struct {
	log   *slog.Logger
	reads *prometheus.CounterVec

	mu     sync.Mutex
	logged map[[2]string]time.Time // by org and kind
}

// NewDamage takes a nil registerer for no metric.
func NewDamage(log *slog.Logger, registerer prometheus.Registerer) *Damage {
	reads := promauto.With(registerer).NewCounterVec(prometheus.CounterOpts{
		Name: "tollgate_unreadable_documents_total", Help: "Times that a stored document could not be understood, and was passed over.",
	}, []string{"org", "kind"})
	reads.WithLabelValues("", "")
	return &Damage{log: log, reads: reads, logged: map[[2]string]time.Time{}}
}

// Report names the document if the error is an [UnreadableError], and says whether it is.
func (d *Damage) Report(err error) (unreadable bool) {
	bad, unreadable := errors.AsType[*UnreadableError](err)
	if !unreadable {
		return false
	}
	log := slog.Default()
	if d != nil {
		if log = d.log; !d.count(bad) {
			return true
		}
	}
	log.Error("a stored document is unreadable; only what needs it fails", "org", bad.Scope, "kind", bad.Kind, "id", bad.ID, "error", bad.Err)
	return true
}

func (d *Damage) count(bad *UnreadableError) (dueInLog bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	name := [2]string{bad.Scope, bad.Kind}
	if _, named := d.logged[name]; !named && len(d.logged) >= maxNamed {
		name = [2]string{}
	}
	d.reads.WithLabelValues(name[:]...).Inc()
	if dueInLog = time.Since(d.logged[name]) >= logEvery; dueInLog {
		d.logged[name] = time.Now()
	}
	return dueInLog
}
