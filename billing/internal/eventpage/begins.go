package eventpage

import (
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

// Begins is a time before which a tally has no event, if its terms have a window or a period.
// Their Since will not do, for usage that comes late has that of a catalog loaded after it.
func Begins(t *rollup.Tally) (at time.Time, sure bool) {
	if start := max(t.Terms.WindowStart, t.Terms.PeriodStart); start > 0 {
		return time.Unix(min(start, t.Last), 0).UTC(), true
	}
	return time.Unix(min(t.Terms.SinceMilli/1000, t.Last), 0).UTC(), false
}
