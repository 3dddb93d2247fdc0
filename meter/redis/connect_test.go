package redis

import "testing"

func TestEveryKindOfServerIsDialledOneConnectionAtATime(t *testing.T) {
	for url, want := range map[string]int{
		"rediss://a": 1, "rediss+sentinel://a,b/group": 1, "rediss+cluster://a,b": 1, "rediss+cluster://a?max_concurrent_dials=8": 8,
	} {
		target, err := parseURL(url)
		if err != nil {
			t.Fatal(err)
		}
		got := target.options.MaxConcurrentDials
		if target.single != nil {
			got = target.single.MaxConcurrentDials
		}
		if got != want {
			t.Errorf("%s: %d dials at once, want %d", url, got, want)
		}
	}
}
