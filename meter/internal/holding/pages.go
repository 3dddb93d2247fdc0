package holding

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// PageKind is that of the documents that keep a gauge's holdings, a few each, so
// that a change writes only the page that it touches. A holding stays on its page,
// and a new one takes the first free place. An empty page is kept, since a repair
// could not tell one that was deleted and made again from its old copy.
//
// Pages change only together with their gauge's own document.
const PageKind = "holdings"

const (
	holdingsPerPage = 16
	maxPages        = maxHoldings/holdingsPerPage + 1
	pagesPerRead    = 1000
)

type page = docstore.Versioned[[]record]

// A use says whether an inventory may be written, which needs even its empty pages.
type use bool

const (
	toRead   use = false
	toChange use = true
)

// HasPages reports whether a document is that of a gauge with holdings on pages.
func HasPages(doc rollup.Document) bool {
	if doc.Kind != Kind {
		return false
	}
	g, _ := docstore.Decode[gauge](doc)
	return g.Value.Paged > 0
}

// Pages lists those of all of an org's gauges.
func Pages(ctx context.Context, store docstore.Store, org string) (all []rollup.Document, err error) {
	for q := (docstore.ListQuery{Scope: org, Kind: PageKind, Limit: pagesPerRead}); ; {
		var docs []rollup.Document
		docs, q.After, err = docstore.RawPage(ctx, store, q)
		if all = append(all, docs...); q.After == "" {
			return all, err
		}
	}
}

// read fills in the stocks as they were stored at one moment.
func (inv *inventory) read(ctx context.Context, store docstore.Store, org string, use use) error {
	if len(inv.stocks) == 0 {
		return nil
	}
	refs := make([]docstore.Ref, len(inv.stocks))
	for i, s := range inv.stocks {
		refs[i] = gaugeRef(org, s.meter.Name)
	}
	gauges, pages, err := readTogether(ctx, store, refs, use)
	for i := 0; i < len(gauges) && err == nil; i++ {
		err = inv.fill(inv.stocks[i], gauges[i], pages)
	}
	return err
}

// readTogether reads the pages between two readings of the gauges that agree.
func readTogether(ctx context.Context, store docstore.Store, refs []docstore.Ref, use use) (gauges, pages []rollup.Document, err error) {
	gauges, err = store.Get(ctx, refs...)
	for err == nil && (use == toChange || slices.ContainsFunc(gauges, HasPages)) {
		before := gauges
		if pages, err = Pages(ctx, store, refs[0].Scope); err != nil {
			break
		}
		if gauges, err = store.Get(ctx, refs...); slices.Equal(before, gauges) {
			break
		}
		pages = nil
	}
	return gauges, pages, err
}

func (inv *inventory) fill(s *stock, doc rollup.Document, pages []rollup.Document) (err error) {
	if s.Versioned, err = docstore.Decode[gauge](doc); err != nil {
		return err
	}
	for _, doc := range pages {
		if err := s.addPage(doc); err != nil {
			return err
		}
	}
	for _, r := range s.Value.Inline {
		s.holdings = append(s.holdings, &holding{record: r, stock: s})
	}
	if s.Value.Paged > 0 {
		for _, p := range s.pages {
			for _, r := range p.Value {
				s.holdings = append(s.holdings, &holding{record: r, stock: s, page: p})
			}
		}
		slices.SortStableFunc(s.holdings, func(a, b *holding) int { return cmp.Compare(a.Order, b.Order) })
	}
	known := len(inv.byID)
	for _, h := range s.holdings {
		inv.byID[h.id()] = h
	}
	// A repair that lacks one change can leave a name on two pages. The newer stands.
	if len(inv.byID)-known < len(s.holdings) {
		s.holdings = slices.DeleteFunc(s.holdings, func(h *holding) bool { return inv.byID[h.id()] != h })
	}
	return nil
}

// addPage passes over the pages of other gauges.
func (s *stock) addPage(doc rollup.Document) error {
	suffix, own := strings.CutPrefix(doc.ID, s.meter.Name+"/")
	number, err := strconv.Atoi(suffix)
	if !own || err != nil || number < 0 || number >= maxPages {
		return nil //nolint:nilerr // its id is none that this gauge gives
	}
	*s.page(number), err = docstore.Decode[[]record](doc)
	return err
}

// page adds empty ones as far as the number.
func (s *stock) page(number int) *page {
	for len(s.pages) <= number {
		id := fmt.Sprintf("%s/%03d", s.meter.Name, len(s.pages))
		s.pages = append(s.pages, &page{Ref: docstore.Ref{Scope: s.Ref.Scope, Kind: PageKind, ID: id}})
	}
	return s.pages[number]
}

// documents are the next versions of the gauge, and of those of its pages that differ.
func (s *stock) documents() []rollup.Document {
	s.findPages()
	contents, order := map[*page][]record{}, int64(0)
	for _, h := range s.holdings {
		h.Order = max(h.Order, order+1) // which moves only those that were put last
		order, contents[h.page] = h.Order, append(contents[h.page], h.record)
	}
	s.Value.Paged, s.Value.Inline = len(s.holdings), nil
	docs := []rollup.Document{s.Next()}
	for _, p := range s.pages {
		if !slices.Equal(p.Value, contents[p]) {
			p.Value = contents[p]
			docs = append(docs, p.Next())
		}
	}
	return docs
}

// findPages gives each holding that has no page the first with room.
func (s *stock) findPages() {
	taken, number := map[*page]int{}, 0
	for _, h := range s.holdings {
		taken[h.page]++
	}
	for _, h := range s.holdings {
		if h.page != nil {
			continue
		}
		for taken[s.page(number)] >= holdingsPerPage {
			number++
		}
		h.page = s.page(number)
		taken[h.page]++
	}
}
