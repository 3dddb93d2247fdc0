package stripetest

import (
	"cmp"
	"slices"
	"strconv"
)

type product struct {
	header
	Active       bool     `json:"active"`
	Name         string   `json:"name"`
	Description  nullable `json:"description"`
	UnitLabel    nullable `json:"unit_label"`
	DefaultPrice nullable `json:"default_price"`
}

func (p *product) read(f *form) {
	p.Name, p.Active = cmp.Or(f.str("name"), p.Name), f.flag("active", p.Active)
	p.Description, p.UnitLabel = f.revised("description", p.Description), cmp.Or(nullable(f.text("unit_label", 12)), p.UnitLabel)
	p.Metadata = f.metadata("metadata", p.Metadata)
}

func (s *Server) createProduct(f *form) reply {
	f.require("name")
	p := &product{header: header{ID: f.str("id")}, Active: true}
	p.read(f)
	if s.products.byID[p.ID] != nil {
		f.reject("id", "resource_already_exists", "Product already exists.")
	}
	return f.then(func() reply { return ok(s.addProduct(p)) })
}

func (s *Server) addProduct(p *product) *product {
	s.emit("product.created", s.products.add(s, p))
	return p
}

func (s *Server) updateProduct(p *product, f *form) reply {
	next := *p
	next.read(f)
	if chosen := s.prices.named(s, f, "default_price"); chosen != nil {
		next.DefaultPrice = nullable(chosen.ID)
	}
	return f.then(func() reply {
		s.announce("product.updated", p, func() { *p = next })
		return ok(p)
	})
}

func (s *Server) listProducts(f *form) reply {
	active, ids := f.oneOf("active", "true", "false"), f.texts("ids")
	return s.products.list(f, func(p *product) bool {
		return matches(active, strconv.FormatBool(p.Active)) && (ids == nil || slices.Contains(ids, p.ID))
	})
}
