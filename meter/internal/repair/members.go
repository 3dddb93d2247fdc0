package repair

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

// New servers need no repair if they have every write that the old ones confirmed.
// Each node can tell that of its own writes, so the store lists the nodes that use
// it, and when all have vouched for the new servers the stamp is moved to them.
// That takes the same time whatever the store holds. A member that stays silent
// may have died with writes that are lost, so the store is then repaired.
const (
	kindMember    = "repair_member"
	rollCallEvery = 2 * time.Second
	// A member that misses so many roll calls is taken off the list. Its last writes
	// are then older than any that the others vouch for.
	maxAbsences = 8
	// vouchPatience allows for a node whose Redis client waits a second between dials.
	vouchPatience = 3 * time.Second
)

// A member is a node's word that some servers have all that it wrote.
type member struct {
	Servers string `json:"servers"`
}

func (r *Repairer) memberRef() docstore.Ref { return docstore.Ref{Kind: kindMember, ID: r.Name} }

func (r *Repairer) signIn(ctx context.Context, servers string) error {
	mine, err := load[member](ctx, r, r.memberRef())
	if err != nil {
		return err
	}
	mine.Value.Servers = servers
	return r.write(ctx, mine.Next())
}

// absences count the roll calls at which members' documents had not changed.
// They are not timed, since nobody can answer while the store is away.
type absences map[docstore.Ref]absence

type absence struct {
	version int64
	calls   int
}

// callRoll shows that this node lives, and takes dead ones off the list.
func (r *Repairer) callRoll(ctx context.Context, before absences) absences {
	if r.guard.check(ctx) != nil || r.signIn(ctx, r.guard.trusted().Servers) != nil {
		return before
	}
	members, err := list[member](ctx, r, kindMember)
	if err != nil {
		return before
	}
	now := absences{}
	for _, m := range members {
		a := absence{version: m.Version}
		if last := before[m.Ref]; last.version == m.Version {
			a.calls = last.calls + 1
		}
		if now[m.Ref] = a; a.calls >= maxAbsences {
			_ = r.write(ctx, m.Removal()) // otherwise the next call does
		}
	}
	return now
}

// Leave takes this node off the list, if the store has all that it wrote.
func (r *Repairer) Leave(ctx context.Context) {
	if r.guard.check(ctx) != nil {
		return
	}
	if mine, err := load[member](ctx, r, r.memberRef()); err == nil && mine.Version > 0 {
		_ = r.write(ctx, mine.Removal()) // otherwise the others do
	}
}

// proveWhole opens the store again without a repair, or reports that it cannot.
func (r *Repairer) proveWhole(ctx context.Context) bool {
	var vouched time.Time // zero until the store has answered for a while without a break
	for ; ctx.Err() == nil; _ = background.Pause(ctx, pollEvery) {
		f, err := r.guard.checker.examine(ctx)
		switch {
		case err != nil:
		case !f.intact(r.Epoch):
			return false
		case f.current():
			r.Log.Info("the store (Redis) has restarted or failed over, and has lost nothing")
			return r.reopen(ctx, f.Value) == nil
		case vouched.IsZero():
			vouched = time.Now()
			fallthrough
		case time.Since(vouched) < vouchPatience:
			err = r.vouch(ctx, f)
		default:
			r.Log.Warn("the store (Redis) has restarted or failed over, and not every node has said that its writes are there")
			return false
		}
		if err != nil {
			vouched = time.Time{}
		}
	}
	return false
}

// vouch gives this node's word, and moves the stamp if all others have given theirs.
func (r *Repairer) vouch(ctx context.Context, f finding) error {
	if err := r.signIn(ctx, f.servers); err != nil {
		return err
	}
	members, err := list[member](ctx, r, kindMember)
	if err != nil || slices.ContainsFunc(members, func(m docstore.Versioned[member]) bool { return m.Value.Servers != f.servers }) {
		return err
	}
	f.Value.Servers = f.servers
	return r.write(ctx, f.Next())
}
