package meter

import (
	"math"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// refusalPause lets tokens gather for an org that is over a high rate, so that
// they are not drawn one at a time.
const refusalPause = 10 * time.Millisecond

const (
	grantLife = 50 * time.Millisecond
	loanLife  = 5 * time.Minute
)

func tokensOwed(debt, interval time.Duration) int64 { return int64((debt + interval - 1) / interval) }

// A moment is a reading of Config.Now as the time since the engine started,
// which is a third of a time.Time's size and quicker to compare.
type moment = time.Duration

const longAgo moment = math.MinInt64 / 2

func (e *Engine) moment(now time.Time) moment { return now.Sub(e.started) }

// A rateLease is the tokens that this node has drawn from an org's rate limit.
type rateLease struct {
	rate     *catalog.Rate
	interval time.Duration

	granted [2]tokens // those in use, and the next, drawn ahead of need
	lent    tokens    // used last
	renewAt int64     // draw again once no more than this many will last
	due     bool
	retryAt moment // refuse from memory until then
	fullAt  moment // when the store's bucket will be full again

	used    int64 // since drawnAt
	drawnAt moment

	alone *Bucket // stands in for the store while that is away
}

type tokens struct {
	left    int64
	expires moment
}

func (t tokens) at(now moment) int64 {
	if now > t.expires {
		return 0
	}
	return t.left
}

func (r *rateLease) setRate(rate *catalog.Rate) {
	if r.rate != rate && (r.rate == nil || *r.rate != *rate) {
		*r = rateLease{interval: rate.Interval(), retryAt: longAgo, fullAt: longAgo, drawnAt: longAgo}
	}
	r.rate = rate
}

// available drops what has expired, so a request that read the clock earlier cannot use it.
func (r *rateLease) available(now moment) int64 {
	if r.granted[0].at(now) == 0 {
		r.granted = [2]tokens{{r.granted[1].at(now), r.granted[1].expires}}
	}
	r.lent.left = r.lent.at(now)
	return r.granted[0].left + r.granted[1].left + r.lent.left
}

// take spends a token that is available, and reports whether to draw more.
func (r *rateLease) take(now moment) (renew bool) {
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

// drawAlone applies the limit to this node by itself.
func (r *rateLease) drawAlone(now moment) {
	if r.alone == nil {
		r.alone = &Bucket{}
	}
	d := Draw{Interval: r.interval, Burst: r.rate.Burst, Need: 1}
	r.alone.Draw(&d, time.Unix(0, int64(now)))
	r.accept(&d, now, now)
}

// draw asks for what waiting requests need and what the last ones suggest.
// Tokens that expire unused are lost, so extra ones come only from the upper
// half of the burst, unless the org is over its rate and none will be left.
func (r *rateLease) draw(waiting int64, now moment) (d Draw, needed bool) {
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

func (r *rateLease) accept(d *Draw, sent, now moment) {
	if d.Interval != r.interval || d.Burst != r.rate.Burst {
		return // the plan changed meanwhile
	}
	r.available(now)
	// Even over a slow link the requests that waited for these may use them.
	switch batch := (tokens{d.Granted, max(sent+grantLife, now)}); {
	case r.granted[0].left == 0:
		r.granted[0] = batch
	case r.granted[1].left == 0:
		r.granted[1] = batch
	default:
		r.granted[1].left += batch.left
	}
	if d.Holder != "" {
		r.lent = tokens{max(0, r.lent.left+d.Lent-d.Keep), sent + loanLife}
	}
	r.fullAt, r.renewAt = now+d.Debt, max(0, d.Granted-d.Need+d.Lent)/4
	if d.Granted < d.Need {
		burst := time.Duration(d.Burst) * d.Interval
		r.retryAt = now + max(d.Debt-burst+d.Interval, min(refusalPause, burst/2), 1)
	}
}

func (r *rateLease) standing(now moment) Standing {
	debt, available := max(0, r.fullAt-now), r.available(now)
	s := Standing{Policy: RatePolicy, Limit: r.rate.Limit, Window: r.rate.Per, Reset: debt, Remaining: r.rate.Burst}
	if debt > 0 {
		s.Remaining = min(r.rate.Burst, max(0, r.rate.Burst-tokensOwed(debt, r.interval))+available)
	}
	if available == 0 && now < r.retryAt {
		s.Remaining, s.Reset = 0, r.retryAt-now
	}
	return s
}
