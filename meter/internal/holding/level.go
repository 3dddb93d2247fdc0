package holding

import (
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// AddLevel gives the ledger the level of a gauge's document, for reports of its peak.
func AddLevel(record *rollup.Record, doc rollup.Document, now func() time.Time) {
	if doc.Kind != Kind {
		return
	}
	if g, err := docstore.Decode[gauge](doc); err == nil {
		record.AddLevel(now(), doc.Scope, doc.ID, g.Value.Level+g.Value.Named, doc.Version)
	}
}

// recount notes how many holdings count. That can change with nothing else in
// the gauge, as when a parent in another one is archived.
func (s *stock) recount() (changed bool) {
	before := s.Value.Named
	s.Value.Named = 0
	for _, h := range s.holdings {
		if h.counted {
			s.Value.Named++
		}
	}
	return s.Value.Named != before
}
