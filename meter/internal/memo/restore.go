package memo

import (
	"context"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	perWrite     = 2000
	writeTimeout = 30 * time.Second
)

// A Restorer is a store that takes back marks and receipts. What it is given
// replaces what it has, which a resend may have written just after a loss.
type Restorer interface {
	// RestoreMarks makes each mark its Owner's. One that is kept for good stays so.
	RestoreMarks(ctx context.Context, marks []Mark) error
	RestoreReceipts(ctx context.Context, receipts []Receipt) error
}

// Restore gives a store the ledger's marks and receipts that have not expired.
// It passes over memos that it cannot read, and counts them.
func Restore(ctx context.Context, ledger rollup.Ledger, store Restorer, now func() time.Time) (unreadable int, err error) {
	var (
		marks    []Mark
		receipts []Receipt
	)
	write := func() error {
		ctx, cancel := context.WithTimeout(ctx, writeTimeout)
		defer cancel()
		defer func() { marks, receipts = marks[:0], receipts[:0] }()
		if err := store.RestoreMarks(ctx, marks); err != nil {
			return err
		}
		return store.RestoreReceipts(ctx, receipts)
	}
	err = rollup.Memos(ctx, ledger, now(), func(line string) (err error) {
		switch tag, text, _ := strings.Cut(line, " "); tag {
		case "m", "k":
			marks, err = readMarks(marks, text, tag == "k")
		case "r":
			var r Receipt
			if r, err = readReceipt(text, now()); r.Life >= time.Millisecond {
				receipts = append(receipts, r)
			}
		default:
			err = errUnreadable
		}
		if err != nil {
			unreadable++
		}
		if len(marks)+len(receipts) < perWrite {
			return nil
		}
		return write()
	})
	if err != nil {
		return unreadable, err
	}
	return unreadable, write()
}
