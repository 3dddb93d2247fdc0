package meter

// Halt stops the engine as a crash would: it settles nothing.
func (e *Engine) Halt() { e.halt() }

// Tick is one second of housekeeping, now.
func (e *Engine) Tick() { e.tick() }

// OpenLeases counts the orgs that have any.
func (e *Engine) OpenLeases() int { return len(e.cache.busyOrgs()) }
