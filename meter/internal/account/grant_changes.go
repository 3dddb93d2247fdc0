package account

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/dates"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
)

const (
	kindGrant    = "grant"     // every grant an org has had; the account keeps only the live ones
	kindGrantKey = "grant_key" // by idempotency key, for good

	// MaxGrants bounds an org's live grants.
	MaxGrants = 100
	maxPacks  = 1000
)

// ErrUnknownGrant is for one that the org never had.
var ErrUnknownGrant = errors.New("no such grant")

// A NewGrant is Quantity of one of the catalog's grants, or else one made up of
// Credits and Modules.
type NewGrant struct {
	Name     string
	Quantity int64 // 1 if it is 0
	Credits  map[string]int64
	Modules  []string
	// ExpiresAt replaces the catalog's lifespan.
	ExpiresAt time.Time
	// IdempotencyKey makes a repeat, however late, get the first grant.
	IdempotencyKey string
}

// A GrantStatus is a grant and what has become of it.
type GrantStatus struct {
	Grant
	State     string           `json:"state" enum:"active,spent,expired,revoked"`
	Used      map[string]int64 `json:"used,omitempty"`
	Remaining map[string]int64 `json:"remaining,omitempty"`
	EndedAt   time.Time        `json:"ended_at,omitzero"`
}

const grantActive, grantSpent = "active", "spent"

type grantKey struct {
	Grant   string `json:"grant"`
	Request string `json:"request"` // a digest
}

// AddGrant puts a grant in force, with the origin's reason.
func (as *Accounts) AddGrant(ctx context.Context, by Origin, org string, n NewGrant) (GrantStatus, error) {
	cat, now := as.Catalog(), as.today()
	n.Quantity, n.ExpiresAt = max(1, n.Quantity), n.ExpiresAt.UTC().Truncate(time.Second)
	// Ids sort by age, to the millisecond.
	newID := fmt.Sprintf("grt_%011x%s", as.Now().UnixMilli(), strings.ToLower(rand.Text()[:8]))
	request, id := n.digest(), newID
	_, err := as.Change(ctx, by, org, "grant.add", func(a *Draft) error {
		if n.IdempotencyKey != "" {
			key, err := docstore.Load[grantKey](ctx, as.Documents.Store, docstore.Ref{Scope: org, Kind: kindGrantKey, ID: n.IdempotencyKey})
			switch {
			case err != nil:
				return err
			case key.Version > 0 && key.Value.Request != request:
				return ErrKeyReused
			case key.Version > 0:
				id = key.Value.Grant
				return nil
			}
			key.Value = grantKey{newID, request}
			a.Attach(key.Next())
		}
		if err := n.check(cat, by, now); err != nil {
			return err
		}
		if len(a.Grants) >= MaxGrants {
			return &FieldError{"org", fmt.Sprintf("it has %d live grants, the most allowed; revoke one first", MaxGrants)}
		}
		g := n.grant(cat, now, Cycle(&a.Subscription))
		g.ID, g.Reason = newID, by.Reason
		a.Grants = append(a.Grants, g)
		record := docstore.Versioned[GrantStatus]{Ref: docstore.Ref{Scope: org, Kind: kindGrant, ID: g.ID}, Value: GrantStatus{Grant: g, State: grantActive}}
		a.Attach(record.Next())
		return nil
	})
	if err != nil {
		return GrantStatus{}, err
	}
	return as.Grant(ctx, org, id)
}

// digest leaves out the expiry, which a caller who counts from now gives
// differently each time.
func (n *NewGrant) digest() string {
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%q %d %v %q", n.Name, n.Quantity, n.Credits, slices.Sorted(slices.Values(n.Modules)))))
}

func (n *NewGrant) check(cat *catalog.Catalog, by Origin, now time.Time) error {
	switch madeUp := len(n.Credits)+len(n.Modules) > 0; {
	case (n.Name != "") == madeUp:
		return &FieldError{"name", "name one of the catalog's grants, or else give credits or modules"}
	case !madeUp && cat.Grant(n.Name) == nil:
		return NotInCatalog("name", n.Name, cat.Grants, func(g *catalog.Grant) string { return g.Name })
	case madeUp && strings.TrimSpace(by.Reason) == "":
		return &FieldError{"reason", "say why the grant is given"}
	case n.Quantity > maxPacks || (madeUp && n.Quantity > 1):
		return &FieldError{"quantity", fmt.Sprintf("use 1 to %d, and only with a name", maxPacks)}
	case !n.ExpiresAt.IsZero() && (!n.ExpiresAt.After(now) || n.ExpiresAt.Year() >= 2100):
		return &FieldError{"expires_at", "use a time in the future, or leave it out"}
	}
	for name, units := range n.Credits {
		switch meter := cat.Meter(name); {
		case meter == nil:
			return NotInCatalog("credits", name, cat.Meters, func(m *catalog.Meter) string { return m.Name })
		case meter.Free || meter.Kind == catalog.Gauge:
			return &FieldError{"credits." + name, "it is free or a gauge; credits are for counters that have a limit"}
		case units < 1 || units > catalog.MaxLimit:
			return &FieldError{"credits." + name, fmt.Sprintf("use 1 to %d", catalog.MaxLimit)}
		}
	}
	for _, module := range n.Modules {
		if !slices.Contains(cat.Modules, module) {
			return NotInCatalog("modules", module, cat.Modules, func(name string) string { return name })
		}
	}
	return nil
}

// grant copies what the catalog says today, so that no later edit changes what was bought.
func (n *NewGrant) grant(cat *catalog.Catalog, now time.Time, cycle catalog.Cycle) Grant {
	g := Grant{Name: n.Name, Credits: n.Credits, Modules: slices.Compact(slices.Sorted(slices.Values(n.Modules))), CreatedAt: now, ExpiresAt: n.ExpiresAt}
	offer := cat.Grant(n.Name)
	if offer == nil {
		return g
	}
	g.Credits, g.Modules, g.Billable = nil, offer.Modules, offer.Billable
	for meter, units := range offer.Credits {
		g.Credits = nilmap.With(g.Credits, meter, min(catalog.MaxLimit, units*n.Quantity))
	}
	if g.ExpiresAt.IsZero() {
		g.ExpiresAt = offer.Lasts.End(now, cycle)
	}
	if offer.Rollover > 0 {
		g.Rollover, g.RolloverUntil = min(catalog.MaxLimit, offer.Rollover*n.Quantity), offer.Lasts.End(g.ExpiresAt, cycle)
	}
	return g
}

// Grant reads one grant, live or not.
func (as *Accounts) Grant(ctx context.Context, org, id string) (GrantStatus, error) {
	if _, err := as.Stored(ctx, org); err != nil {
		return GrantStatus{}, err
	}
	record, err := docstore.Load[GrantStatus](ctx, as.Documents.Store, docstore.Ref{Scope: org, Kind: kindGrant, ID: id})
	if err != nil {
		return GrantStatus{}, err
	}
	if record.Version == 0 {
		return GrantStatus{}, ErrUnknownGrant
	}
	grants := []GrantStatus{record.Value}
	err = as.readUse(ctx, org, grants, as.CreditsUsed)
	return grants[0], err
}

// Grants lists an org's grants, live or not, newest first.
func (as *Accounts) Grants(ctx context.Context, org, cursor string, limit int) (grants []GrantStatus, next string, err error) {
	if _, err := as.Stored(ctx, org); err != nil {
		return nil, "", err
	}
	grants, next, err = docstore.Page[GrantStatus](ctx, as.Documents.Store, docstore.ListQuery{Scope: org, Kind: kindGrant, After: cursor, Descending: true, Limit: limit})
	if err != nil {
		return nil, "", err
	}
	return grants, next, as.readUse(ctx, org, grants, as.CreditsUsed)
}

// readUse brings grants up to date with their counters and the clock.
func (as *Accounts) readUse(ctx context.Context, org string, grants []GrantStatus, read func(context.Context, string, []LotID) ([]int64, error)) error {
	var lots []LotID
	for _, g := range grants {
		for _, meter := range slices.Sorted(maps.Keys(g.Credits)) {
			for _, lot := range g.Lots(meter) {
				lots = append(lots, LotID{meter, lot.Window})
			}
		}
	}
	readings, err := read(ctx, org, lots)
	if err != nil {
		return err
	}
	for i := range grants {
		readings = grants[i].update(readings, as.Now())
	}
	return nil
}

// update returns the readings that were not its own.
func (g *GrantStatus) update(readings []int64, now time.Time) []int64 {
	lasts := func(expiry time.Time) bool { return g.State == grantActive && (expiry.IsZero() || now.Before(expiry)) }
	live, spent := len(g.Modules) > 0 && lasts(g.ExpiresAt), len(g.Credits) > 0
	for _, meter := range slices.Sorted(maps.Keys(g.Credits)) {
		var used, remaining int64
		for _, lot := range g.Lots(meter) {
			if used += min(readings[0], lot.Units); lasts(lot.ExpiresAt) {
				remaining += max(0, lot.Units-readings[0])
			}
			readings = readings[1:]
		}
		used = max(used, g.Used[meter]) // the record outlives the counters
		g.Used, g.Remaining = nilmap.With(g.Used, meter, used), nilmap.With(g.Remaining, meter, remaining)
		live, spent = live || remaining > 0, spent && used >= g.Credits[meter]
	}
	switch {
	case live || g.State != grantActive:
	case spent:
		g.State = grantSpent
	default:
		g.State = "expired"
	}
	return readings
}

// RevokeGrant ends a grant now. What was spent of it stays spent.
func (as *Accounts) RevokeGrant(ctx context.Context, by Origin, org, id string) error {
	g, err := as.Grant(ctx, org, id)
	if err != nil {
		return err
	}
	if g.State == grantActive { // one that looks spent goes too, since the ledger may yet give it units back
		g.State = "revoked"
	}
	return as.endGrant(ctx, by, org, "grant.revoke", g)
}

func (as *Accounts) endGrant(ctx context.Context, by Origin, org, action string, g GrantStatus) error {
	g.EndedAt, g.Remaining = as.today(), nil
	_, err := as.Change(ctx, by, org, action, func(a *Draft) error {
		if i := slices.IndexFunc(a.Grants, func(live Grant) bool { return live.ID == g.ID }); i >= 0 {
			record := docstore.Versioned[GrantStatus]{Ref: docstore.Ref{Scope: org, Kind: kindGrant, ID: g.ID}, Version: 1, Value: g}
			a.Grants = slices.Delete(a.Grants, i, i+1)
			a.Attach(record.Next())
		}
		return nil
	})
	return err
}

// RetireGrants is the job that takes spent and expired grants out of the account.
func (as *Accounts) RetireGrants(ctx context.Context, org string) (next time.Time, err error) {
	account, err := as.Get(ctx, org)
	if err != nil || len(account.Grants) == 0 {
		return next, err
	}
	grants := make([]GrantStatus, len(account.Grants))
	for i, g := range account.Grants {
		grants[i] = GrantStatus{Grant: g, State: grantActive}
	}
	now := as.Now()
	if err := as.readUse(ctx, org, grants, as.CreditsUsed); err != nil {
		return next, err
	}
	for _, g := range grants {
		switch {
		case g.State == grantSpent && !as.spentForGood(ctx, org, g.Grant):
			next = dates.Earliest(next, now.Truncate(time.Minute).Add(time.Minute))
		case g.State != grantActive:
			err = errors.Join(err, as.endGrant(ctx, ByClock, org, "grant.end", g))
		case now.Before(g.ExpiresAt):
			next = dates.Earliest(next, g.ExpiresAt)
		default:
			next = dates.Earliest(next, g.RolloverUntil)
		}
	}
	return next, err
}

// spentForGood asks the ledger, which may yet find that something else paid for what a counter took.
func (as *Accounts) spentForGood(ctx context.Context, org string, g Grant) bool {
	if as.CreditsPaid == nil {
		return true
	}
	byLedger := []GrantStatus{{Grant: g, State: grantActive}}
	return as.readUse(ctx, org, byLedger, as.CreditsPaid) == nil && byLedger[0].State != grantActive
}

func (g *Grant) gives() string {
	var parts []string
	for _, meter := range slices.Sorted(maps.Keys(g.Credits)) {
		parts = append(parts, fmt.Sprintf("%d %s", g.Credits[meter], meter))
	}
	for _, module := range g.Modules {
		parts = append(parts, "module "+module)
	}
	return strings.Join(parts, ", ")
}
