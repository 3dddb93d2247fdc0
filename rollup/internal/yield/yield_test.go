package yield

import (
	"testing"
	"time"
)

func TestWorkIsModestUnlessItDragsOnOrIsBehind(t *testing.T) {
	began, away := time.Unix(0, 0), 4*time.Millisecond
	for name, c := range map[string]struct {
		behind          bool
		age, away, want time.Duration
	}{
		"new":           {away: away, want: time.Millisecond},
		"alone":         {want: leastSlice},
		"dragging on":   {age: modestFor, away: away, want: 8 * time.Millisecond},
		"new, but late": {behind: true, away: away, want: 8 * time.Millisecond},
	} {
		s := Slicer{Behind: c.behind, began: began}
		if got := s.nextSlice(began.Add(c.age), c.away); got != c.want {
			t.Errorf("%s: the slice is %s, want %s", name, got, c.want)
		}
	}
}
