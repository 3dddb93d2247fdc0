package notice

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const auditPage = 100

// A memory is what an org has been told. It outlasts the notices themselves,
// and has no more entries than the catalog has subjects.
type memory struct {
	Audit string      `json:"audit,omitempty"` // the cursor past the changes that were read
	State meter.State `json:"state,omitempty"`
	// Standing has the period of each subject that held at the last review.
	Standing map[string]string `json:"standing,omitempty"`
	// Warned has the end of the period in which each threshold was last passed.
	Warned map[string]time.Time `json:"warned,omitempty"`
}

// A review compares an org as it is with what it has been told.
type review struct {
	*meter.Entitlements
	now           time.Time
	before, after memory
	raised        []raising
	next          time.Time
}

// A raising is a message and the roles that it is mailed to.
type raising struct {
	Message
	roles []string
}

// Review raises what is due for an org, and says when the clock calls for more.
func (n *Notifier) Review(ctx context.Context, org string) (time.Time, error) {
	told, err := meter.Load[memory](ctx, n.store, meter.Ref{Scope: org, Kind: "notice_memory", ID: "memory"})
	if err != nil {
		return time.Time{}, err
	}
	r, err := n.review(ctx, org, told.Value)
	if err != nil {
		return time.Time{}, err
	}
	told.Value = r.after
	switch l := (log{store: n.store, org: org}); {
	case len(r.raised) > 0:
		err = n.dispatch(ctx, l, func() error { return l.add(ctx, n.address(r), told.Next()) })
	case r.after.Audit != r.before.Audit || r.after.State != r.before.State || !maps.Equal(r.after.Standing, r.before.Standing):
		err = n.store.Put(ctx, told.Next())
	}
	return r.next, err
}

func (n *Notifier) review(ctx context.Context, org string, before memory) (*review, error) {
	// The account is read again until no change has come after it, so that it
	// and the changes tell one story.
	var (
		account meter.Account
		changes []meter.AuditEntry
	)
	cursor := before.Audit
	for read := false; len(changes) < auditPage; read = true {
		more, next, err := n.engine.AuditSince(ctx, org, cursor, auditPage)
		if err != nil {
			return nil, err
		} else if read && len(more) == 0 {
			break
		}
		changes, cursor = append(changes, more...), next
		if account, err = n.engine.Account(ctx, org); err != nil {
			return nil, err
		}
	}
	now := n.now().UTC()
	r := &review{Entitlements: meter.Entitle(n.engine.Catalog(), &account, now), now: now, before: before}
	r.after = memory{Audit: cursor, State: r.State, Standing: map[string]string{}, Warned: map[string]time.Time{}}
	if len(changes) >= auditPage {
		r.next = now
	}
	if before.Audit == "" && len(changes) > 0 {
		changes = changes[1:] // that it was created is no news to an org
	}
	for _, change := range changes {
		r.followChange(&change)
	}
	r.followLifecycle()

	status, err := n.engine.Status(ctx, org)
	if err != nil {
		return nil, err
	}
	r.followQuotas(status.Quotas)
	return r, nil
}

// raise adds a notice, which its type and the occasion tell from every other.
func (r *review) raise(t catalog.NoticeType, facts Facts, occasion ...string) *raising {
	facts.Org, facts.Plan = r.Account.Org, r.Account.Plan
	m := Message{ID: idOf(facts.Org, append([]string{string(t)}, occasion...)...), Type: t, Timestamp: r.now, Data: facts}
	r.raised = append(r.raised, raising{m, r.Catalog.Notices.Mail[t]})
	return &r.raised[len(r.raised)-1]
}

// reached reports whether a time has come, and otherwise has the org reviewed then.
func (r *review) reached(t time.Time) bool {
	if r.now.Before(t) {
		r.next = meter.Earliest(r.next, t)
	}
	return !r.now.Before(t)
}

// address gives each message its deliveries. A contact gets one mail whatever
// their roles, and of thresholds passed at once only the highest.
func (n *Notifier) address(r *review) []Notice {
	notices, mailed := make([]Notice, len(r.raised)), map[[2]string]bool{}
	for i, raised := range slices.Backward(r.raised) {
		deliveries := []Delivery{}
		if r.Catalog.Notices.Webhook != nil {
			deliveries = append(deliveries, Delivery{Channel: Webhook, Status: Pending})
		}
		topic := raised.ID
		if raised.Type == catalog.QuotaThreshold {
			topic = raised.Data.Meter + " " + string(raised.Data.Per)
		}
		for _, contact := range r.Account.Contacts {
			if key := [2]string{topic, strings.ToLower(contact.Email)}; n.mailer != nil && slices.Contains(raised.roles, contact.Role) && !mailed[key] {
				deliveries, mailed[key] = append(deliveries, Delivery{Channel: Mail, To: contact, Status: Pending}), true
			}
		}
		notices[i] = Notice{raised.Message, deliveries}
	}
	return notices
}
