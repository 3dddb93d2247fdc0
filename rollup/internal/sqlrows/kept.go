package sqlrows

import (
	"strings"
	"time"
)

// Kept is the condition that a row is of one of some orgs, and not before that
// org's time. since gives the condition on the time.
func Kept(orgs map[string]time.Time, since func(time.Time) string) (sql string, args []any) {
	byTime := map[int64][]string{}
	for org, from := range orgs {
		byTime[from.Unix()] = append(byTime[from.Unix()], org)
	}
	terms := []string{"org != org"} // false, in a form that every engine takes for a column
	for from, orgs := range byTime {
		among, values := Among("org", orgs)
		terms, args = append(terms, "("+among+" AND "+since(time.Unix(from, 0))+")"), append(args, values...)
	}
	return strings.Join(terms, " OR "), args
}
