package stripetest

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
)

// Do makes an API call as somebody in Stripe's dashboard would: past faults,
// rate limits and the request log. Parameters come as name, value, name, value.
// It returns the id of the object in the answer.
func (s *Server) Do(method, path string, params ...string) (id string, err error) {
	if len(params)%2 != 0 {
		return "", fmt.Errorf("parameter %q has no value", params[len(params)-1])
	}
	r := &http.Request{Method: method, URL: &url.URL{Path: path}, Form: url.Values{}}
	for pair := range slices.Chunk(params, 2) {
		r.Form.Add(pair[0], pair[1])
	}
	w := httptest.NewRecorder()
	s.operations.ServeHTTP(w, r)
	return reply{body: w.Body.Bytes()}.outcome()
}

func (a reply) outcome() (id string, err error) {
	var answer struct {
		ID    string
		Error *apiError
	}
	if err := json.Unmarshal(a.body, &answer); err != nil {
		return "", err
	}
	if answer.Error != nil {
		return "", errors.New(answer.Error.Message)
	}
	return answer.ID, nil
}

// control runs a step that no API call can take, on the object with the given id.
func control[T object](s *Server, t *table[T], id string, step func(T) reply) error {
	defer s.lock()()
	o, found := t.byID[id]
	if !found {
		return errors.New(t.missing(s, id))
	}
	_, err := step(o).outcome()
	return err
}

// A Price describes a price to add. Amounts are decimal text, in minor units.
type Price struct {
	LookupKey string
	Name      string // of its product; the default is the lookup key
	Currency  string // the default is "usd"
	Interval  string // "month", "year" and so on; empty for a one-time price
	Meter     string // the event name of a metered price; the meter is added if need be
	Amount    string // for each unit or package; empty with tiers
	Package   int64  // units in a package, rounded up; zero for none
	Tiers     []Tier // graduated, unless Volume is set
	Volume    bool
}

// A Tier is one step of a tiered price. The last has UpTo zero.
type Tier struct {
	UpTo       int64
	Unit, Flat string
}

// AddPrice creates a price with a product of its own, and returns the price's id.
func (s *Server) AddPrice(p Price) (string, error) {
	var params []string
	set := func(name, value string) {
		if value != "" {
			params = append(params, name, value)
		}
	}
	set("product_data[name]", cmp.Or(p.Name, p.LookupKey, "Product"))
	set("lookup_key", p.LookupKey)
	set("currency", cmp.Or(p.Currency, "usd"))
	set("recurring[interval]", p.Interval)
	set("unit_amount_decimal", p.Amount)
	if p.Meter != "" {
		s.AddMeter(p.Meter)
		unlock := s.lock()
		params = append(params, "recurring[usage_type]", "metered", "recurring[meter]", s.meterFor(p.Meter).ID)
		unlock()
	}
	if p.Package != 0 {
		params = append(params, "transform_quantity[divide_by]", strconv.FormatInt(p.Package, 10), "transform_quantity[round]", "up")
	}
	if p.Tiers != nil {
		params = append(params, "billing_scheme", "tiered", "tiers_mode", map[bool]string{false: "graduated", true: "volume"}[p.Volume])
	}
	for i, t := range p.Tiers {
		param, upTo := under(fmt.Sprintf("tiers[%d]", i)), "inf"
		if t.UpTo != 0 {
			upTo = strconv.FormatInt(t.UpTo, 10)
		}
		set(param("up_to"), upTo)
		set(param("unit_amount_decimal"), t.Unit)
		set(param("flat_amount_decimal"), t.Flat)
	}
	return s.Do(http.MethodPost, "/v1/prices", params...)
}

// PriceID is the id of the price with a lookup key, or else the text itself.
func (s *Server) PriceID(lookupKey string) string {
	defer s.lock()()
	for _, p := range s.prices.all {
		if lookupKey != "" && string(p.LookupKey) == lookupKey {
			return p.ID
		}
	}
	return lookupKey
}

// Subscribe starts a subscription and returns its id. Of each item it reads
// Price (an id or a lookup key) and Quantity (zero for the default). Further
// parameters are as for [Server.Do]. The customer needs a card: see [Server.SetCard].
func (s *Server) Subscribe(customerID string, items []Item, params ...string) (string, error) {
	params = append([]string{"customer", customerID}, params...)
	for i, it := range items {
		param := under(fmt.Sprintf("items[%d]", i))
		if params = append(params, param("price"), s.PriceID(it.Price)); it.Quantity != 0 {
			params = append(params, param("quantity"), strconv.FormatInt(it.Quantity, 10))
		}
	}
	return s.Do(http.MethodPost, "/v1/subscriptions", params...)
}

// PayInvoice pays as a customer does on the invoice's page, with some card that works.
func (s *Server) PayInvoice(id string) error {
	return control(s, s.invoices, id, func(in *invoice) reply { return s.pay(in, &card{}, false) })
}

// Refund gives back an amount of a charge, or all that is left for zero, and returns the refund's id.
func (s *Server) Refund(chargeID string, amount int64) (string, error) {
	params := []string{"charge", chargeID}
	if amount != 0 {
		params = append(params, "amount", strconv.FormatInt(amount, 10))
	}
	return s.Do(http.MethodPost, "/v1/refunds", params...)
}

// EditLine overwrites a line and its invoice's totals, even once the invoice is final, to plant a difference.
func (s *Server) EditLine(invoiceID, lineID string, quantity, amount int64) error {
	return control(s, s.invoices, invoiceID, func(in *invoice) reply {
		i := slices.IndexFunc(in.Lines.all, func(l *line) bool { return l.ID == lineID })
		if i < 0 {
			return noSuch(http.StatusNotFound, "line", "id", lineID)
		}
		s.announce("invoice.updated", in, func() {
			l := in.Lines.all[i]
			l.Quantity, l.Amount, l.recount = quantity, amount, nil
			in.sum()
		})
		return ok(in)
	})
}
