// Package eventpage pages through raw events and says what paid for each. The
// ledger knows that only of a tally, so a cursor remembers how far into each
// tally the pages have come.
package eventpage

import (
	"encoding/base64"
	"encoding/json"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

// A TallyKey names one of an org's tallies.
type TallyKey struct {
	Meter string `json:"m"`
	Terms int64  `json:"t"`
}

// A Cursor is how far a listing has come.
type Cursor struct {
	After  string   `json:"c"` // the ledger's own cursor
	Listed []listed `json:"s,omitempty"`
}

type listed struct {
	TallyKey
	Units int64 `json:"u"`
}

// Parse reads what [Cursor.Next] wrote. An empty text is the start.
func Parse(text string) (c Cursor, err error) {
	b, err := base64.RawURLEncoding.DecodeString(text)
	if text != "" && (err != nil || json.Unmarshal(b, &c) != nil || slices.ContainsFunc(c.Listed, func(l listed) bool { return l.Units < 0 })) {
		return c, &rollup.QueryError{Field: "cursor", Reason: "is not one that an earlier page gave"}
	}
	return c, nil
}

// Before is the sum of a tally's events that the listing has passed.
func (c *Cursor) Before(key TallyKey) int64 {
	if i := c.index(key); i >= 0 {
		return c.Listed[i].Units
	}
	return 0
}

// Pass counts an event as listed.
func (c *Cursor) Pass(key TallyKey, quantity int64) {
	if i := c.index(key); i >= 0 {
		c.Listed[i].Units += quantity
	} else {
		c.Listed = append(c.Listed, listed{key, quantity})
	}
}

func (c *Cursor) index(key TallyKey) int {
	return slices.IndexFunc(c.Listed, func(l listed) bool { return l.TallyKey == key })
}

// Next asks for the events after a place. To stay short it forgets the tallies
// whose last event, in Unix seconds, came before.
func (c *Cursor) Next(after rollup.Place, last func(TallyKey) int64) string {
	c.After, c.Listed = after.Cursor(), slices.DeleteFunc(c.Listed, func(l listed) bool { return last(l.TallyKey) < time.UnixMicro(after.Micros).Unix() })
	b, _ := json.Marshal(c) // it has only strings and integers
	return base64.RawURLEncoding.EncodeToString(b)
}
