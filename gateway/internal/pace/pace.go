// Package pace limits how often each org can ask for what costs it no quota.
package pace

import (
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"
)

const orgsRemembered = 10_000

// A Limiter is one node's, and remembers only the latest orgs.
type Limiter struct {
	perSecond, burst int
	byOrg            *lru.Cache[string, *rate.Limiter]
}

// New returns a limiter that gives each org a rate and a burst.
func New(perSecond, burst int) *Limiter {
	byOrg, _ := lru.New[string, *rate.Limiter](orgsRemembered) // it fails only for a size below 1
	return &Limiter{perSecond, burst, byOrg}
}

// Allow takes one of the org's turns, if it has one.
func (l *Limiter) Allow(org string, now time.Time) bool {
	turns, known := l.byOrg.Get(org)
	if !known {
		turns = rate.NewLimiter(rate.Limit(l.perSecond), l.burst)
		l.byOrg.Add(org, turns)
	}
	return turns.AllowN(now, 1)
}
