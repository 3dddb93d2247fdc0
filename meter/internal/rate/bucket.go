// Package rate limits how often an org may call. A store keeps each limit's
// [Bucket], and a node spends the [Tokens] that it has drawn from one. Both are pure.
package rate

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"
)

// Tokens that a node has drawn and not used are what a fleet can admit beyond its
// rate. Those that are granted last for grantLife. Those that are lent last for
// minutes, but are worth no more than LoanShare in the whole fleet. So in any span T
// it admits at most burst + rate × (T + grantLife + LoanShare).
const (
	grantLife = 50 * time.Millisecond
	loanLife  = 5 * time.Minute

	// LoanShare is how much of an org's rate all loans together may hold.
	LoanShare = 50 * time.Millisecond
	// LoanMemory is how long a store counts a loan, which outlasts its use.
	LoanMemory = loanLife + 5*time.Second
)

// A Draw takes tokens from an org's rate limit.
type Draw struct {
	Org      string
	Interval time.Duration // what one token is worth
	Burst    int64
	Need     int64 // taken as far as there are any
	Want     int64 // taken, with the loan, as far as that leaves Floor
	Floor    int64

	// A Holder's loan is filled up to half of what other holders leave. Nothing is
	// lent without one, or for a draw whose Seq is lower than the holder's last.
	Holder string
	Seq    int64
	Keep   int64 // what is left of its loan

	Granted int64
	Lent    int64         // the loan from now on, with what was kept
	Debt    time.Duration // until the whole burst is available again
	Err     error
}

// A Bucket is the state of one rate limit under the generic cell rate
// algorithm. Its theoretical arrival time is at plus debt.
type Bucket struct {
	at             time.Time
	debt, interval time.Duration
	loans          []loan
}

type loan struct {
	holder      string
	seq, tokens int64
	ends        time.Time
}

// Draw fills in d's answer.
func (b *Bucket) Draw(d *Draw, now time.Time) {
	debt := max(0, b.debt-max(0, now.Sub(b.at)))
	if debt > 0 && b.interval != d.Interval { // a new rate keeps the tokens owed, not the time
		debt = time.Duration(min(tokensOwed(debt, b.interval), d.Burst)) * d.Interval
	}
	debt = min(debt, time.Duration(d.Burst)*d.Interval)
	available := d.Burst - tokensOwed(debt, d.Interval)
	needed := min(d.Need, available)
	added := b.lend(d, available-needed-d.Floor, now)
	d.Granted = max(needed, min(d.Want-d.Lent, available-d.Floor-added))
	d.Debt = debt + time.Duration(d.Granted+added)*d.Interval
	b.at, b.debt, b.interval = now, d.Debt, d.Interval
}

// lend renews the holder's loan, and returns how many of the spare tokens that took.
func (b *Bucket) lend(d *Draw, spare int64, now time.Time) (added int64) {
	room, lends := int64(LoanShare/d.Interval), d.Holder != ""
	var repeated int64 // the node may have the answer to either copy of a draw
	b.loans = slices.DeleteFunc(b.loans, func(l loan) bool {
		switch {
		case !l.ends.After(now):
		case l.holder != d.Holder || l.seq > d.Seq:
			room, lends = room-l.tokens, lends && l.holder != d.Holder
			return false
		case l.seq == d.Seq:
			repeated = l.tokens
		}
		return true
	})
	if d.Lent = 0; lends && room > 0 {
		added = max(0, min((room+1)/2-d.Keep, spare))
		d.Lent = min(d.Keep, room) + added
	}
	if tokens := max(d.Lent, repeated); tokens > 0 {
		b.loans = append(b.loans, loan{d.Holder, d.Seq, tokens, now.Add(LoanMemory)})
	}
	return added
}

func tokensOwed(debt, interval time.Duration) int64 { return int64((debt + interval - 1) / interval) }

// Encode writes a bucket for a store whose loans end with its process.
func Encode(b *Bucket) []byte {
	text, _ := binary.Append(nil, binary.LittleEndian, [...]int64{b.at.UnixNano(), int64(b.debt), int64(b.interval)}) // numbers always encode
	return text
}

// Decode reads what [Encode] wrote.
func Decode(text []byte) (*Bucket, error) {
	var n [3]int64
	err := binary.Read(bytes.NewReader(text), binary.LittleEndian, &n)
	return &Bucket{at: time.Unix(0, n[0]), debt: time.Duration(n[1]), interval: time.Duration(n[2])}, err
}
