package stripetest

// A Version is an API version that events can be shaped for. API replies always have the old shape.
type Version string

// The versions.
const (
	OldVersion Version = "2023-10-16"
	NewVersion Version = "2025-03-31.basil"
)

// SetEventVersion sets the shape of later events, in webhooks and in the event list. It starts as [OldVersion].
func (s *Server) SetEventVersion(v Version) {
	defer s.lock()()
	s.version = v
}

func (v Version) shape(o listed) []byte {
	text := encode(o)
	if v == OldVersion {
		return text
	}
	t, _ := decode(text).(tree)
	switch t["object"] {
	case "subscription":
		start, end := take(t, "current_period_start"), take(t, "current_period_end")
		for _, it := range elementsOf(t["items"]) {
			it["current_period_start"], it["current_period_end"] = start, end
		}
		drop(t, "discount")
	case "invoice":
		details, _ := take(t, "subscription_details").(tree)
		t["parent"] = nil
		if details["subscription"] = take(t, "subscription"); details["subscription"] != nil {
			t["parent"] = tree{"type": "subscription_details", "subscription_details": details, "quote_details": nil}
		}
		for _, l := range elementsOf(t["lines"]) {
			movePrice(l)
			moveLineParent(l)
		}
		drop(t, "charge", "payment_intent", "paid", "paid_out_of_band", "discount")
	case "invoiceitem":
		movePrice(t)
		t["parent"] = nil
		if sub, it := take(t, "subscription"), take(t, "subscription_item"); sub != nil {
			t["parent"] = tree{"type": "subscription_details", "subscription_details": tree{"subscription": sub, "subscription_item": it}}
		}
	case "charge", "payment_intent":
		drop(t, "invoice")
	}
	return encode(t)
}

func movePrice(t tree) {
	t["pricing"] = nil
	if p, priced := take(t, "price").(tree); priced {
		t["pricing"] = tree{
			"type": "price_details", "price_details": tree{"price": p["id"], "product": p["product"]},
			"unit_amount_decimal": p["unit_amount_decimal"],
		}
	}
}

func moveLineParent(l tree) {
	kind := "invoice_item_details"
	details := tree{"invoice_item": take(l, "invoice_item"), "proration": take(l, "proration"), "subscription": take(l, "subscription")}
	if it := take(l, "subscription_item"); it != nil {
		kind, details["subscription_item"] = "subscription_item_details", it
	}
	l["parent"] = tree{"type": kind, kind: details}
	drop(l, "type")
}

func take(t tree, field string) any {
	defer delete(t, field)
	return t[field]
}

func drop(t tree, fields ...string) {
	for _, field := range fields {
		delete(t, field)
	}
}

func elementsOf(list any) (elements []tree) {
	t, _ := list.(tree)
	data, _ := t["data"].([]any)
	for _, element := range data {
		if e, isTree := element.(tree); isTree {
			elements = append(elements, e)
		}
	}
	return elements
}
