package meter

import (
	"context"
	"errors"

	"github.com/tollgate-gw/tollgate/meter/internal/memo"
)

// A Restorer is a [Store] that takes back marks and receipts in place of those
// that it has. Any other store is given only those that it lacks.
type Restorer = memo.Restorer

// A Receipt is a receipt's document, and how much longer a store must keep it.
type Receipt = memo.Receipt

func restorerOf(store Store) Restorer {
	if restorer, able := store.(Restorer); able {
		return restorer
	}
	return plainRestorer{store}
}

type plainRestorer struct{ Store }

func (s plainRestorer) RestoreMarks(ctx context.Context, marks []Mark) error {
	byOwner := map[string][]Mark{}
	for _, m := range marks {
		byOwner[m.Owner] = append(byOwner[m.Owner], m)
	}
	for owner, marks := range byOwner {
		if err := s.Mark(ctx, owner, marks); err != nil {
			return err
		}
	}
	return nil
}

func (s plainRestorer) RestoreReceipts(ctx context.Context, receipts []Receipt) error {
	for _, r := range receipts {
		if err := s.Put(ctx, r.Document); err != nil && !errors.Is(err, ErrConflict) {
			return err
		}
	}
	return nil
}
