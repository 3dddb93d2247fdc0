package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/tollgate-gw/tollgate/gateway/quantity"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

var errStrayQuantity = &meter.FieldError{Field: "quantity", Reason: "write it there and in lower case, or the event would count as 1"}

// A batch is the events of one call.
type batch struct {
	occurrences []meter.Occurrence

	marks     quantity.Evidence
	ambiguous []writtenQuantity // such as "4,200", to be read once all others have been
	unread    unreadNumbers
}

type writtenQuantity struct {
	index int
	value json.RawMessage
}

// unreadNumbers are those of events that have no quantity. Such events count
// as 1, which their sender may mean, so they get a warning and no refusal.
type unreadNumbers struct {
	events int
	first  int      // the index of the first such event
	paths  []string // of its numbers
}

// takeQuantity removes the quantity from the data of the batch's next event, whose JSON is text.
func (b *batch) takeQuantity(c *cloudEvent, text []byte) (int64, error) {
	value, given := c.Data["quantity"]
	if !given {
		if c.hasStrayQuantity() {
			return 0, errStrayQuantity
		}
		b.unread.note(len(b.occurrences), c, text)
		return 1, nil
	}
	delete(c.Data, "quantity")
	b.marks.Add(value)
	n, err := quantity.Parse(value, "")
	if errors.Is(err, quantity.ErrAmbiguous) {
		b.ambiguous = append(b.ambiguous, writtenQuantity{len(b.occurrences), value})
	} else if err != nil {
		return 0, badQuantity(value, err)
	}
	return n, nil
}

func (b *batch) readAmbiguous() (err error) {
	for _, q := range b.ambiguous {
		if b.occurrences[q.index].Quantity, err = quantity.Parse(q.value, b.marks.Mark()); err != nil {
			return &meter.OccurrenceError{Index: q.index, FieldError: *badQuantity(q.value, err)}
		}
	}
	return nil
}

func badQuantity(value json.RawMessage, err error) *meter.FieldError {
	return &meter.FieldError{Field: "quantity", Reason: fmt.Sprintf("%.40s %v; use a JSON number from 0 to %d", value, err, catalog.MaxQuantity)}
}

func (c *cloudEvent) hasStrayQuantity() bool {
	for name := range c.Data {
		if strings.EqualFold(name, "quantity") {
			return true
		}
	}
	return len(c.StrayQuantity) > 0
}

func (u *unreadNumbers) note(index int, c *cloudEvent, text []byte) {
	var paths []string
	for _, path := range quantity.Find(c.Data) {
		paths = append(paths, "data."+path)
	}
	if len(paths) == 0 {
		var attributes map[string]json.RawMessage
		_ = json.Unmarshal(text, &attributes) // binary mode has no text
		for name := range attributes {
			switch strings.ToLower(name) {
			case "specversion", "source", "id", "subject", "type", "time", "data", "data_base64":
				delete(attributes, name)
			}
		}
		paths = quantity.Find(attributes)
	}
	if len(paths) > 0 {
		if u.events++; u.events == 1 {
			u.first, u.paths = index, paths
		}
	}
}

func (u *unreadNumbers) names() string { return fmt.Sprintf("%.400s", strings.Join(u.paths, ", ")) }

func (u *unreadNumbers) warning() string {
	if u.events == 0 {
		return ""
	}
	text := fmt.Sprintf("events[%d] has no data.quantity, so it counts as 1, and the number in %s was not read as its amount", u.first, u.names())
	if u.events > 1 {
		text += fmt.Sprintf("; %d events of this batch are like that", u.events)
	}
	return text + ". Give the amount as data.quantity, or say 1 there if that is meant."
}
