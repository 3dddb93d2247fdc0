package rate_test

import (
	"fmt"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/rate"
)

var began = Time("2027-02-10T00:00:00Z")

// take draws from a limit with a burst of 5.
func take(b *rate.Bucket, interval time.Duration, need int64, after time.Duration) (granted int64) {
	d := rate.Draw{Interval: interval, Burst: 5, Need: need}
	b.Draw(&d, began.Add(after))
	return d.Granted
}

func TestABucketGivesItsBurstAndThenItsRate(t *testing.T) {
	var b rate.Bucket
	for _, step := range []struct {
		after         time.Duration
		need, granted int64
	}{{0, 3, 3}, {0, 3, 2}, {999 * time.Millisecond, 1, 0}, {time.Second, 9, 1}, {time.Hour, 9, 5}, {time.Minute, 1, 0}} {
		Equal(t, fmt.Sprint("granted after ", step.after), take(&b, time.Second, step.need, step.after), step.granted)
	}
}

func TestTokensStayOwedThroughANewRateAndARestart(t *testing.T) {
	b := &rate.Bucket{}
	take(b, time.Hour, 3, 0)
	b = Must(rate.Decode(rate.Encode(b)))(t)
	Equal(t, "granted at once, and a second later", []int64{take(b, time.Second, 9, 0), take(b, time.Second, 9, time.Second)}, []int64{2, 1})
}

func TestEachLoanIsHalfOfWhatTheOthersLeave(t *testing.T) {
	var b rate.Bucket
	lend := func(holder string, after time.Duration) int64 {
		d := rate.Draw{Interval: time.Millisecond, Burst: 1000, Holder: holder, Seq: 1}
		b.Draw(&d, began.Add(after))
		return d.Lent
	}
	Equal(t, "of 50", []int64{lend("a", 0), lend("b", 0), lend("c", 0), lend("", 0)}, []int64{25, 13, 6, 0})
	Equal(t, "once those have ended", lend("d", rate.LoanMemory), 25)
}

func TestANodeSpendsWhatItDrewAndThenRefusesFromMemory(t *testing.T) {
	var (
		b      rate.Bucket
		tokens rate.Tokens
	)
	tokens.Follow(&catalog.Rate{Limit: 1, Per: time.Second, Burst: 2})
	check := func(now rate.Moment, alone bool) string { return fmt.Sprint(tokens.Check(now, alone)) }
	Equal(t, "only the store can tell", check(0, false), "false 0s")

	d, _ := tokens.Draw(3, 0)
	b.Draw(&d, began)
	tokens.Accept(&d, 0, 0)
	for range 2 {
		Contains(t, check(0, false), "true")
		tokens.Take(0)
	}
	Equal(t, "the third", check(400*time.Millisecond, false), "false 600ms")
	Equal(t, "when the wait is over", check(time.Second, false), "false 0s")
	Equal(t, "with no store to ask", check(time.Second, true), "true 0s")
	Equal(t, "a token that was not used in time", check(2*time.Second, false), "false 0s")
}
