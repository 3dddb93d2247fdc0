package catalog_test

import (
	"fmt"
	"math/big"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A value that is accepted is in range, and means what it means to the standard
// library wherever that reads it too.
func FuzzValues(f *testing.F) {
	for _, seed := range []string{"100", "1e5", "1,000", "100.000", "0.002", "2e-3", "-0", "1h30m", "1.5s", "7 days", "rolling 36h", "unlimited"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		text = strings.ToValidUTF8(text, "\uFFFD") // quoted, a stray byte would be a character to YAML
		number := func() *big.Rat {
			n, ok := new(big.Rat).SetString(strings.NewReplacer(",", "", " ", "", "'", "", "’", "", "_", "").Replace(strings.TrimSpace(text)))
			Equal(t, "it is a number", ok, true)
			return n
		}
		quota := func(format string) *catalog.Quota {
			c, err := parse(withQuotas(fmt.Sprintf(format, text)))
			if err != nil {
				return nil
			}
			return &c.Plan("pro").Quotas["calls"][0]
		}
		if q := quota("calls: {limit: %+q, per: day}"); q != nil && !strings.EqualFold(strings.TrimSpace(text), "unlimited") {
			Equal(t, "limit", fmt.Sprint(q.Limit), number().RatString())
			Equal(t, "it is in range", q.Limit >= 0 && q.Limit <= catalog.MaxLimit, true)
		}
		if q := quota("calls: {limit: 1, per: month, over: bill, stripe_meter: m, unit_price: %+q}"); q != nil {
			Equal(t, "price", q.UnitPrice.Decimal.Rat().RatString(), number().RatString())
		}
		if q := quota("calls: {limit: 1, per: %+q}"); q != nil && strings.HasPrefix(string(q.Per), "rolling") {
			Equal(t, "the window has a length", q.Per.Span() > 0 && q.Per.Span() <= 366*day, true)
		}
		if c, err := parse(strings.Replace(prelude, "]}}", fmt.Sprintf("], timeout: %+q}}", text), 1)); err == nil {
			got := c.Upstreams[0].Timeout
			Equal(t, "it is in range", got >= time.Millisecond && got <= 3650*day, true)
			// The standard library rounds each term, and through a float.
			if want, err := time.ParseDuration(text); err == nil && (got-want).Abs() > time.Microsecond {
				t.Fatalf("%q is read as %s, not %s", text, got, want)
			}
		}
	})
}
