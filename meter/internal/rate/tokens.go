package rate

import (
	"math"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// refusalPause lets tokens gather for an org that is over a high rate, so that
// they are not drawn one at a time.
const refusalPause = 10 * time.Millisecond

// A Moment is the time since the node started, which is a third of a
// time.Time's size and quicker to compare.
type Moment = time.Duration

const longAgo Moment = math.MinInt64 / 2

// Tokens are what one node has drawn from an org's rate limit.
type Tokens struct {
	rate     *catalog.Rate
	interval time.Duration

	granted [2]batch // those in use, and the next, drawn ahead of need
	lent    batch    // used last
	renewAt int64    // draw again once no more than this many will last
	due     bool
	retryAt Moment // refuse from memory until then
	fullAt  Moment // when the store's bucket will be full again

	used    int64 // since drawnAt
	drawnAt Moment

	alone *Bucket // stands in for the store while that is away
}

type batch struct {
	left    int64
	expires Moment
}

func (t batch) at(now Moment) int64 {
	if now > t.expires {
		return 0
	}
	return t.left
}

// Follow starts afresh if the limit has changed.
func (r *Tokens) Follow(rate *catalog.Rate) {
	if r.rate != rate && (r.rate == nil || *r.rate != *rate) {
		*r = Tokens{interval: rate.Interval(), retryAt: longAgo, fullAt: longAgo, drawnAt: longAgo}
	}
	r.rate = rate
}

// available drops what has expired, so a request that read the clock earlier cannot use it.
func (r *Tokens) available(now Moment) int64 {
	if r.granted[0].at(now) == 0 {
		r.granted = [2]batch{{r.granted[1].at(now), r.granted[1].expires}}
	}
	r.lent.left = r.lent.at(now)
	return r.granted[0].left + r.granted[1].left + r.lent.left
}

// Take spends a token that is available, and reports whether to draw more.
func (r *Tokens) Take(now Moment) (renew bool) {
	if r.used++; r.granted[0].left > 0 {
		r.granted[0].left--
	} else {
		r.lent.left--
	}
	soon := now + grantLife/4
	if r.renewAt == 0 || r.granted[0].at(soon)+r.granted[1].at(soon)+r.lent.at(soon) > r.renewAt {
		return false
	}
	r.renewAt, r.due = 0, true
	return true
}

// Check reports whether there is a token. If there is none, a wait above 0 is a
// refusal, and otherwise only the store can tell. A node that is alone applies
// the whole limit by itself.
func (r *Tokens) Check(now Moment, alone bool) (ok bool, wait time.Duration) {
	if r.available(now) > 0 {
		return true, 0
	}
	if alone && now >= r.retryAt {
		if r.alone == nil {
			r.alone = &Bucket{}
		}
		d := Draw{Interval: r.interval, Burst: r.rate.Burst, Need: 1}
		r.alone.Draw(&d, time.Unix(0, int64(now)))
		r.Accept(&d, now, now)
	}
	return r.available(now) > 0, max(0, r.retryAt-now)
}

// Look is a draw that takes nothing, and only learns how the limit stands.
func (r *Tokens) Look() (d Draw, limited bool) {
	if r.rate == nil {
		return d, false
	}
	return Draw{Interval: r.interval, Burst: r.rate.Burst}, true
}

// Rehearse is Check on copies of these tokens, and of the bucket that a look found.
func (r *Tokens) Rehearse(rate *catalog.Rate, look *Draw, now Moment) (ok bool, wait time.Duration) {
	copied := *r
	if r.alone != nil {
		copied.alone = new(*r.alone)
	}
	if copied.Follow(rate); look.Err == nil {
		copied.alone = &Bucket{at: time.Unix(0, int64(now)), debt: look.Debt, interval: copied.interval}
	}
	return copied.Check(now, true)
}

// Draw asks for what waiting requests need and what the last ones suggest.
// Tokens that expire unused are lost, so extra ones come only from the upper
// half of the burst, unless the org is over its rate and none will be left.
func (r *Tokens) Draw(waiting int64, now Moment) (d Draw, needed bool) {
	need := max(0, waiting-r.available(now))
	if need == 0 && !r.due {
		return d, false
	}
	d = Draw{Interval: r.interval, Burst: r.rate.Burst, Need: need, Floor: r.rate.Burst / 2, Keep: r.lent.left}
	expected := 4 * r.used
	if elapsed := now - r.drawnAt; elapsed > 0 {
		expected = min(expected, r.used*int64(grantLife)/int64(elapsed))
	}
	d.Want = max(d.Need, min(d.Need+expected, int64(grantLife/r.interval)))
	if now-r.retryAt < 2*grantLife {
		d.Floor = 0
	}
	r.due, r.used, r.drawnAt = false, 0, now
	return d, true
}

// Accept takes in the answer to a draw.
func (r *Tokens) Accept(d *Draw, sent, now Moment) {
	if d.Interval != r.interval || d.Burst != r.rate.Burst {
		return // the plan changed meanwhile
	}
	r.available(now)
	// Even over a slow link the requests that waited for these may use them.
	switch drawn := (batch{d.Granted, max(sent+grantLife, now)}); {
	case r.granted[0].left == 0:
		r.granted[0] = drawn
	case r.granted[1].left == 0:
		r.granted[1] = drawn
	default:
		r.granted[1].left += drawn.left
	}
	if d.Holder != "" {
		r.lent = batch{max(0, r.lent.left+d.Lent-d.Keep), sent + loanLife}
	}
	r.fullAt, r.renewAt = now+d.Debt, max(0, d.Granted-d.Need+d.Lent)/4
	if d.Granted < d.Need {
		burst := time.Duration(d.Burst) * d.Interval
		r.retryAt = now + max(d.Debt-burst+d.Interval, min(refusalPause, burst/2), 1)
	}
}

// Standing is how much of the burst is left, and how long until there is more.
func (r *Tokens) Standing(now Moment) (remaining int64, reset time.Duration) {
	debt, available := max(0, r.fullAt-now), r.available(now)
	switch {
	case available == 0 && now < r.retryAt:
		return 0, r.retryAt - now
	case debt > 0:
		return min(r.rate.Burst, max(0, r.rate.Burst-tokensOwed(debt, r.interval))+available), debt
	default:
		return r.rate.Burst, 0
	}
}
