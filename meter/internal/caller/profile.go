package caller

import (
	"encoding/json"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
)

// A profile is an account without what only names the org. Orgs that are alike
// share one, and with it its view.
type profile struct {
	account  account.Account
	revision int64
	latest   atomic.Pointer[view.View]
}

type profileKey struct {
	account  string // in JSON
	revision int64
}

func (c *Cache[S]) profileOf(stored docstore.Versioned[account.Account]) *profile {
	a, revision := stored.Value, account.Revision(stored)
	a.Org, a.Keys, a.Contacts, a.Labels, a.StripeCustomer = "", nil, nil, nil, ""
	a.CreatedAt, a.HoldingsAt, a.Followed, a.History = time.Time{}, time.Time{}, account.Followed{}, account.History{}
	if a.Subscription != (account.Subscription{}) { // its dates are its own
		return &profile{account: a, revision: revision}
	}
	text, _ := json.Marshal(a) // it was read from JSON
	key := profileKey{string(text), revision}
	p, found := c.profiles.Get(key)
	if !found {
		p = &profile{account: a, revision: revision}
		c.profiles.Add(key, p)
	}
	return p
}

// View returns the org's view for a request that read the clock at now, the time
// that the request counts at, and whether the view had to be made.
func (o *Org[S]) View(edition *view.Edition, now time.Time) (v *view.View, at time.Time, made bool) {
	p := o.profile.Load()
	v = p.latest.Load()
	if at, valid := v.Serves(edition, now); valid {
		return v, at, false
	}
	v = view.New(edition, &p.account, p.revision, now)
	p.latest.Store(v)
	return v, now, true
}
