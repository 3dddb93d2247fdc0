package rollup

// A WriteRefusal is the error of a store or a ledger that answers, and will not be written to.
type WriteRefusal struct {
	// Cause names no address or path, so anyone may be shown it.
	Cause, Mend string
	// OutOfRoom is set where waiting for a failover does not help: memory or a disk is full, or failing.
	OutOfRoom bool
	Err       error // the server's own
}

func (r *WriteRefusal) Error() string { return r.Cause + " (" + r.Err.Error() + "); " + r.Mend }

func (r *WriteRefusal) Unwrap() error { return r.Err }
