package rollup

import "context"

// Hold ships the journal up to one instant, and no further until release is
// called. checkpoint must call mark, which is that instant; whatever else it does
// under its own locks then agrees exactly with what the ledger has.
func (s *Shipper) Hold(ctx context.Context, checkpoint func(mark func()) error) (release func(), err error) {
	select {
	case s.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	var extents []extent
	if err = checkpoint(func() { extents = s.cfg.Journal.written() }); err == nil {
		err = s.shipAll(ctx, extents)
	}
	if err != nil {
		<-s.turn
		return nil, err
	}
	return func() { <-s.turn }, nil
}

// Inherited reports whether an earlier run left anything in the journal.
func (j *Journal) Inherited() bool { return len(j.earlier) > 0 }
