package rollup

var grains = [...]Grain{Minute, Hour, Day}

// totals are one segment's running sums. They follow from the segment's bytes
// alone, so a replay arrives at the same rows.
type totals struct {
	cells   map[cellKey]*cell
	rollups map[Rollup]*running[Rollup] // keyed by the row with its sums at zero
	tallies map[Tally]*running[Tally]

	changedCells []*cell
}

// A cell gathers the events that add to the same rows, so that each event
// costs one map lookup and the rows are touched once a batch.
type cell struct {
	events, quantity, last int64 // since the last flush
	rollups                [len(grains)]*running[Rollup]
	tally                  *running[Tally]
}

type cellKey struct {
	Series
	minute int64
	terms  Terms
}

type running[Row any] struct {
	row     Row
	changed bool
}

func newTotals() *totals {
	return &totals{
		cells:   map[cellKey]*cell{},
		rollups: map[Rollup]*running[Rollup]{},
		tallies: map[Tally]*running[Tally]{},
	}
}

// add counts an event and returns the id of its terms.
func (t *totals) add(e *Event) int64 {
	second := e.Time.Unix()
	key := cellKey{Series{e.Org, e.Meter, e.Route, e.Key, e.Status}, Minute.floor(second), e.Terms}
	c := t.cells[key]
	if c == nil {
		c = &cell{tally: find(t.tallies, Tally{Org: e.Org, Meter: e.Meter, Terms: e.Terms, TermsID: e.Terms.id()})}
		for i, grain := range grains {
			c.rollups[i] = find(t.rollups, Rollup{Series: key.Series, Grain: grain, Start: grain.floor(second)})
		}
		t.cells[key] = c
	}
	if c.events == 0 {
		t.changedCells = append(t.changedCells, c)
	}
	c.events++
	c.quantity += e.Quantity
	c.last = max(c.last, second)
	return c.tally.row.TermsID
}

// flush puts the rows that changed since the last flush in b.
func (t *totals) flush(b *Batch) {
	for _, c := range t.changedCells {
		for _, r := range c.rollups {
			r.row.Events += c.events
			r.row.Quantity += c.quantity
			r.changed = true
		}
		c.tally.row.Events += c.events
		c.tally.row.Quantity += c.quantity
		c.tally.row.Last = max(c.tally.row.Last, c.last)
		c.tally.changed = true
		c.events, c.quantity = 0, 0
	}
	for _, c := range t.changedCells {
		for _, r := range c.rollups {
			b.Rollups = r.appendIfChanged(b.Rollups)
		}
		b.Tallies = c.tally.appendIfChanged(b.Tallies)
	}
	t.changedCells = t.changedCells[:0]
}

func (r *running[Row]) appendIfChanged(rows []Row) []Row {
	if !r.changed {
		return rows
	}
	r.changed = false
	return append(rows, r.row)
}

func find[Row comparable](rows map[Row]*running[Row], empty Row) *running[Row] {
	r := rows[empty]
	if r == nil {
		r = &running[Row]{row: empty}
		rows[empty] = r
	}
	return r
}

// floor is the start of the bucket that holds a Unix second.
func (g Grain) floor(second int64) int64 {
	size := int64(g)
	return second - ((second%size)+size)%size
}
