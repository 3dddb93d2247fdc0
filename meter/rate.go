package meter

import (
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const (
	// tokenLife bounds how stale a rate decision is: in any span T a fleet
	// admits at most burst + rate × (T + tokenLife).
	tokenLife = 100 * time.Millisecond
	// refusalPause lets tokens gather for an org that is over a high rate, so
	// that they are not drawn one at a time.
	refusalPause = 10 * time.Millisecond
)

// A rateLease is the tokens that this node has drawn from an org's rate limit.
type rateLease struct {
	rate     catalog.Rate
	interval time.Duration

	batches [2]tokens // the one in use, and the next, drawn ahead of need
	renewAt int64     // draw again once the batch in use is this small
	due     bool
	retryAt time.Time // refuse from memory until then
	fullAt  time.Time // when the store's bucket will be full again

	used    int64 // since drawnAt
	drawnAt time.Time

	alone Bucket // stands in for the store while that is away
}

type tokens struct {
	left    int64
	expires time.Time
}

func (r *rateLease) setRate(rate *catalog.Rate) {
	if r.rate != *rate {
		*r = rateLease{rate: *rate, interval: rate.Interval()}
	}
}

func (r *rateLease) available(now time.Time) int64 {
	for range r.batches {
		if b := &r.batches[0]; b.left > 0 && !now.After(b.expires) {
			return b.left + r.batches[1].left
		}
		r.batches = [2]tokens{r.batches[1]}
	}
	return 0
}

// take spends a token that is available, and reports whether to draw more.
func (r *rateLease) take(now time.Time) (renew bool) {
	b := &r.batches[0]
	b.left--
	r.used++
	if r.renewAt == 0 || r.batches[1].left > 0 || (b.left > r.renewAt && b.expires.Sub(now) > tokenLife/4) {
		return false
	}
	r.renewAt, r.due = 0, true
	return true
}

// drawAlone applies the limit to this node by itself.
func (r *rateLease) drawAlone(now time.Time) {
	d := Draw{Interval: r.interval, Burst: r.rate.Burst, Need: 1}
	r.alone.Draw(&d, now)
	r.accept(&d, now, now)
}

// draw asks for what waiting requests need and what the last ones suggest.
// Tokens that expire unused are lost, so extra ones come only from the upper
// half of the burst, unless the org is over its rate and none will be left.
func (r *rateLease) draw(org string, waiting int64, now time.Time) (d Draw, needed bool) {
	d = Draw{Org: org, Interval: r.interval, Burst: r.rate.Burst, Need: max(0, waiting-r.available(now)), Floor: r.rate.Burst / 2}
	if d.Need == 0 && !r.due {
		return d, false
	}
	expected := 4 * r.used
	if elapsed := now.Sub(r.drawnAt); elapsed > 0 {
		expected = min(expected, r.used*int64(tokenLife)/int64(elapsed))
	}
	d.Want = max(d.Need, min(d.Need+expected, int64(tokenLife/r.interval)))
	if now.Sub(r.retryAt) < tokenLife {
		d.Floor = 0
	}
	r.due, r.used, r.drawnAt = false, 0, now
	return d, d.Want > 0
}

func (r *rateLease) accept(d *Draw, sent, now time.Time) {
	if d.Interval != r.interval || d.Burst != r.rate.Burst {
		return // the plan changed meanwhile
	}
	// Even over a slow link the requests that waited for these may use them.
	batch := tokens{left: d.Granted, expires: later(sent.Add(tokenLife), now)}
	switch {
	case r.available(now) == 0:
		r.batches[0] = batch
	case r.batches[1].left == 0:
		r.batches[1] = batch
	default:
		r.batches[1].left += batch.left
	}
	r.fullAt, r.renewAt = now.Add(d.Debt), (d.Granted-d.Need)/4
	if d.Granted < d.Need {
		burst := time.Duration(d.Burst) * d.Interval
		r.retryAt = now.Add(max(d.Debt-burst+d.Interval, min(refusalPause, burst/2), 1))
	}
}

func (r *rateLease) standing(now time.Time) Standing {
	debt := max(0, r.fullAt.Sub(now))
	s := Standing{
		Policy: RatePolicy, Limit: r.rate.Limit, Window: r.rate.Per, Reset: debt,
		Remaining: min(r.rate.Burst, max(0, r.rate.Burst-tokensOwed(debt, r.interval))+r.available(now)),
	}
	if r.available(now) == 0 && now.Before(r.retryAt) {
		s.Remaining, s.Reset = 0, r.retryAt.Sub(now)
	}
	return s
}
