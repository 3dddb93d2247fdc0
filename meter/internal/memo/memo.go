// Package memo gives the ledger what a store needs to do each thing only once:
// the marks of ingested events, and the receipts of calls with an idempotency key.
//
// A memo is journaled in the record of the events or documents that it stands
// for, and [Restore] puts it back into a store that has lost it. Its line is one of
//
//	m ATTEMPT DIGESTS             marks for MarkLife; the digests run together, in base64
//	k ATTEMPT DIGESTS             marks for good
//	r EXPIRY ORG "KEY" BODY       a receipt, until that Unix second
package memo

import (
	"encoding/base64"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// MarkLife is the least time for which a store remembers an event's id.
const MarkLife = 35 * 24 * time.Hour

const (
	digestBytes  = 12
	marksPerLine = 250
)

var errUnreadable = errors.New("unreadable memo")

// A Mark asks a store whether an event is new.
type Mark struct {
	Digest [digestBytes]byte // of its source and id
	Keep   bool              // for good, and not just for MarkLife
	First  bool              // the answer: no other attempt has marked it
	Owner  string            // the attempt that marked it first, if the store tells
}

// A Receipt is a receipt's document, and how much longer a store must keep it.
type Receipt struct {
	rollup.Document
	Life time.Duration
}

// AddMarks adds marks that a store has confirmed, each as its Owner's.
func AddMarks(r *rollup.Record, marks []Mark, now time.Time) {
	var line []byte
	for len(marks) > 0 {
		first, tag, until := marks[0], "m ", now.Add(MarkLife)
		if first.Keep {
			tag, until = "k ", time.Time{}
		}
		line = append(append(append(line[:0], tag...), first.Owner...), ' ')
		for n := 0; n < marksPerLine && len(marks) > 0 && marks[0].Keep == first.Keep && marks[0].Owner == first.Owner; n++ {
			line, marks = base64.StdEncoding.AppendEncode(line, marks[0].Digest[:]), marks[1:] // 12 bytes need no padding
		}
		r.AddMemo(string(line), until)
	}
}

// AddReceipt adds a receipt that a store has confirmed.
func AddReceipt(r *rollup.Record, receipt rollup.Document, now time.Time) {
	until := now.Add(docstore.ReceiptLife + time.Second)
	r.AddMemo("r "+strconv.FormatInt(until.Unix(), 10)+" "+receipt.Scope+" "+strconv.Quote(receipt.ID)+" "+receipt.Body, until)
}

func readMarks(marks []Mark, text string, keep bool) ([]Mark, error) {
	owner, encoded, _ := strings.Cut(text, " ")
	digests, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil || len(digests) == 0 || len(digests)%digestBytes != 0 {
		return marks, errUnreadable
	}
	for ; len(digests) > 0; digests = digests[digestBytes:] {
		marks = append(marks, Mark{Digest: [digestBytes]byte(digests), Keep: keep, Owner: owner})
	}
	return marks, nil
}

func readReceipt(text string, now time.Time) (Receipt, error) {
	expiry, text, _ := strings.Cut(text, " ")
	org, text, _ := strings.Cut(text, " ")
	until, expiryErr := strconv.ParseInt(expiry, 10, 64)
	quoted, _ := strconv.QuotedPrefix(text)
	key, keyErr := strconv.Unquote(quoted)
	body, found := strings.CutPrefix(text[len(quoted):], " ")
	if expiryErr != nil || keyErr != nil || !found || body == "" {
		return Receipt{}, errUnreadable
	}
	return Receipt{rollup.Document{Scope: org, Kind: docstore.ReceiptKind, ID: key, Version: 1, Body: body}, time.Unix(until, 0).Sub(now)}, nil
}
