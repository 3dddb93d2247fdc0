package stripetest

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
)

const mostItems = 20

// An item is one price on a subscription.
type item struct {
	header
	Subscription string `json:"subscription"`
	Price        *price `json:"price"`
	Quantity     *int64 `json:"quantity,omitempty"` // nil if metered

	usageFrom mark
}

// A mark is where usage starts or ends. Within its second, order of arrival decides.
type mark struct {
	at      moment
	arrival int
}

func (m mark) before(other mark) bool {
	return m.at < other.at || m.at == other.at && m.arrival < other.arrival
}

func (it *item) quantity() int64 {
	if it.Quantity == nil {
		return 0
	}
	return *it.Quantity
}

func (sub *subscription) findItem(matches func(*item) bool) *item {
	if i := slices.IndexFunc(sub.Items.all, matches); i >= 0 {
		return sub.Items.all[i]
	}
	return nil
}

func (sub *subscription) item(id string) *item {
	return sub.findItem(func(it *item) bool { return it.ID == id })
}

func (sub *subscription) itemWith(p *price) *item {
	return sub.findItem(func(it *item) bool { return it.Price == p })
}

func (s *Server) addItem(sub *subscription) *item {
	it := &item{header: header{ID: s.newID("si"), Object: "subscription_item", Live: s.live, Created: s.at}, Subscription: sub.ID}
	sub.Items.all = append(sub.Items.all, it)
	return it
}

func (sub *subscription) removeItem(id string) {
	sub.Items.all = slices.DeleteFunc(sub.Items.all, func(it *item) bool { return it.ID == id })
}

// under names the parameters inside a hash, or at the top if there is none.
func under(hash string) func(string) string {
	return func(name string) string {
		if hash == "" {
			return name
		}
		return hash + "[" + name + "]"
	}
}

// readItems applies an array of changes to a draft. An element without an id adds an item.
func (s *Server) readItems(next *subscription, f *form, array string) {
	for _, element := range f.elements(array) {
		param := under(element)
		id := f.str(param("id"))
		it := next.item(id)
		if it == nil {
			if id != "" {
				f.reject(param("id"), "resource_missing", fmt.Sprintf("No such subscription item: '%s'", id))
			}
			it = s.addItem(next)
		}
		f.flag(param("clear_usage"), false)
		if f.flag(param("deleted"), false) {
			if id == "" {
				f.missing(param("id"))
			}
			f.str(param("price"))
			next.removeItem(it.ID)
			continue
		}
		s.readItem(it, f, param)
	}
	next.checkItems(f, array)
}

func (s *Server) readItem(it *item, f *form, param func(string) string) {
	if it.Price == nil {
		f.require(param("price"))
	}
	if p := s.prices.named(s, f, param("price")); p != nil && p != it.Price {
		if !p.Active {
			f.reject(param("price"), "", "The price specified is inactive. This field only accepts active prices.")
		}
		// A new price starts at quantity 1, and with no usage.
		it.Price, it.Quantity, it.usageFrom = p, new(int64(1)), mark{s.at, len(s.counted)}
	}
	given := f.has(param("quantity"))
	it.Quantity = new(f.atLeast(param("quantity"), 0, it.quantity()))
	if it.Price != nil && it.Price.metered() {
		if it.Quantity = nil; given {
			f.reject(param("quantity"), "", "You cannot set the quantity for metered plans.")
		}
	}
	it.Metadata = f.metadata(param("metadata"), it.Metadata)
}

// checkItems holds the rules for a subscription's items together, and sets its currency.
func (sub *subscription) checkItems(f *form, param string) {
	if f.mistake != nil {
		return
	}
	reject := func(format string, args ...any) { f.reject(param, "", fmt.Sprintf(format, args...)) }
	if n := len(sub.Items.all); n == 0 || n > mostItems {
		reject("A subscription must have at least one active plan, and at most %d.", mostItems)
		return
	}
	sub.Currency = cmp.Or(sub.Currency, string(sub.customer.Currency), sub.Items.all[0].Price.Currency)
	for _, it := range sub.Items.all {
		switch p := it.Price; {
		case p.Recurring == nil:
			reject("The price specified is set to `type=one_time` but this field only accepts prices with `type=recurring`.")
			return
		case p.Recurring.interval != sub.interval():
			reject("All prices on a subscription must have the same `recurring.interval` and `recurring.interval_count`.")
		case p.Currency != sub.Currency:
			reject("You cannot combine currencies on a single customer. This customer uses %s.", sub.Currency)
		case sub.itemWith(p) != it:
			reject("Cannot add multiple subscription items with the same plan: %s", p.ID)
		}
	}
}

func (s *Server) listItems(f *form) reply {
	f.require("subscription")
	return cmp.Or(s.subscriptions.named(s, f, "subscription"), &subscription{}).Items.list(f)
}

func (s *Server) onItem(run func(sub *subscription, id string, f *form) reply) operation {
	return func(f *form) reply {
		id := f.request.PathValue("id")
		for _, sub := range s.subscriptions.all {
			if sub.item(id) != nil {
				return run(sub, id, f)
			}
		}
		return noSuch(http.StatusNotFound, "subscription item", "id", id)
	}
}

func getItem(sub *subscription, id string, f *form) reply {
	return f.then(func() reply { return ok(sub.item(id)) })
}

func (s *Server) createItem(f *form) reply {
	f.require("subscription")
	sub := cmp.Or(s.subscriptions.named(s, f, "subscription"), s.newSubscription(&customer{}))
	next := sub.draft()
	it := s.addItem(next)
	s.readItem(it, f, under(""))
	return s.changeItems(sub, next, f, func() reply { return ok(it) })
}

func (s *Server) updateItem(sub *subscription, id string, f *form) reply {
	next := sub.draft()
	s.readItem(next.item(id), f, under(""))
	return s.changeItems(sub, next, f, func() reply { return ok(sub.item(id)) })
}

func (s *Server) deleteItem(sub *subscription, id string, f *form) reply {
	next := sub.draft()
	next.removeItem(id)
	f.flag("clear_usage", false)
	return s.changeItems(sub, next, f, func() reply { return deleted("subscription_item", id) })
}

func (s *Server) changeItems(sub, next *subscription, f *form, answer func() reply) reply {
	next.checkItems(f, "price")
	t := s.readTerms(sub, f, "")
	return f.then(func() reply {
		if refusal := s.change(sub, next, t); refusal.status != http.StatusOK {
			return refusal
		}
		return answer()
	})
}
