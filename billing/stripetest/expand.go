package stripetest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
)

const deepestExpansion = 4

// links gives the kind behind each field that an expand path may pass through.
var links = map[string]map[string]string{
	"customer": {
		"invoice_settings": "invoice_settings", "default_source": "source", "discount": "discount", "subscriptions": "[]subscription",
	},
	"invoice_settings": {"default_payment_method": "payment_method"},
	"payment_method":   {"customer": "customer"},
	"product":          {"default_price": "price"},
	"price":            {"product": "product", "tiers": "tiers"},
	"coupon":           {"applies_to": "applies_to"},
	"discount":         {"coupon": "coupon", "customer": "customer", "promotion_code": "promotion_code"},
	"subscription": {
		"customer": "customer", "items": "[]subscription_item", "latest_invoice": "invoice", "schedule": "subscription_schedule",
		"default_payment_method": "payment_method", "discount": "discount", "discounts": "discount",
	},
	"subscription_item":     {"price": "price"},
	"subscription_schedule": {"customer": "customer", "subscription": "subscription", "phases": "phase"},
	"phase":                 {"items": "subscription_item"},
	"invoice": {
		"customer": "customer", "subscription": "subscription", "charge": "charge", "payment_intent": "payment_intent",
		"lines": "[]line_item", "discount": "discount", "discounts": "discount", "total_discount_amounts": "discount_amount",
	},
	"discount_amount": {"discount": "discount"},
	"line_item":       {"price": "price", "invoice_item": "invoiceitem", "subscription": "subscription", "discount_amounts": "discount_amount"},
	"invoiceitem":     {"price": "price", "customer": "customer", "invoice": "invoice", "subscription": "subscription"},
	"charge":          {"customer": "customer", "invoice": "invoice", "payment_intent": "payment_intent", "refunds": "[]refund"},
	"payment_intent":  {"customer": "customer", "invoice": "invoice", "latest_charge": "charge"},
	"refund":          {"charge": "charge", "payment_intent": "payment_intent"},
	"checkout.session": {
		"customer": "customer", "subscription": "subscription", "invoice": "invoice", "payment_intent": "payment_intent", "line_items": "[]item",
	},
	"item": {"price": "price"},
}

// An includer has a field that shows only when it is expanded.
type includer interface {
	included() (field string, value []byte)
}

// readExpansions checks the paths before any work is done. A list's kind starts with "[]".
func readExpansions(f *form, kind string) (paths [][]string) {
	for _, text := range f.texts("expand") {
		path, at := strings.Split(text, "."), kind
		if len(path) > deepestExpansion {
			f.reject("expand", "", "You cannot expand more than 4 levels of a property. Property: "+text)
		}
		for _, field := range path {
			if element, isList := strings.CutPrefix(at, "[]"); isList && field == "data" {
				at = element
			} else if at = links[at][field]; at == "" {
				f.reject("expand", "", fmt.Sprintf("This property cannot be expanded (%s).", field))
			}
		}
		paths = append(paths, path)
	}
	return paths
}

// A tree is a JSON object of any kind, for the steps that treat all kinds alike.
type tree = map[string]any

func decode(text []byte) (node any) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	if err := decoder.Decode(&node); err != nil {
		panic(err) // the text came from encode
	}
	return node
}

// expand puts objects in the place of their ids, all along a path.
func (s *Server) expand(node any, path []string) any {
	switch n := node.(type) {
	case string:
		if o, found := s.objects[n]; found {
			return s.expand(decode(encode(o)), path)
		}
	case []any:
		for i := range n {
			n[i] = s.expand(n[i], path)
		}
	case tree:
		if len(path) == 0 {
			break
		}
		id, _ := n["id"].(string)
		if o, includes := s.objects[id].(includer); includes && n[path[0]] == nil {
			if field, value := o.included(); field == path[0] {
				n[field] = decode(value)
			}
		}
		if child := n[path[0]]; child != nil {
			n[path[0]] = s.expand(child, path[1:])
		}
	}
	return node
}
