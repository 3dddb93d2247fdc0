package stripetest

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A moment is a Unix time, and null when zero.
type moment int64

const (
	hour moment = 3600
	days        = 24 * hour
)

func (m moment) MarshalJSON() ([]byte, error) {
	if m == 0 {
		return []byte("null"), nil
	}
	return strconv.AppendInt(nil, int64(m), 10), nil
}

func (m moment) time() time.Time {
	if m == 0 {
		return time.Time{}
	}
	return time.Unix(int64(m), 0).UTC()
}

// nullable is text that is null when empty.
type nullable string

func (n nullable) MarshalJSON() ([]byte, error) {
	if n == "" {
		return []byte("null"), nil
	}
	return json.Marshal(string(n))
}

// metadata is never changed in place, so objects may share it.
type metadata map[string]string

func (m metadata) MarshalJSON() ([]byte, error) {
	if m == nil {
		return []byte("{}"), nil
	}
	return json.Marshal(map[string]string(m))
}

// A header is what all objects have.
type header struct {
	ID       string   `json:"id,omitempty"`
	Object   string   `json:"object"`
	Live     bool     `json:"livemode"`
	Created  moment   `json:"created"`
	Metadata metadata `json:"metadata"`
}

func (h *header) cursor() string { return h.ID }
func (h *header) head() *header  { return h }

type object interface {
	comparable
	listed
	head() *header
}

// A table holds the objects of one kind, oldest first.
type table[T object] struct {
	kind, prefix string
	all          []T
	byID         map[string]T
}

func newTable[T object](kind, prefix string) *table[T] {
	return &table[T]{kind: kind, prefix: prefix, byID: map[string]T{}}
}

// newID is the same on every run, and tells the mode.
func (s *Server) newID(prefix string) string {
	s.lastID++
	return fmt.Sprintf("%s_%s%010d", prefix, modeName(s.live), s.lastID)
}

func modeName(live bool) string {
	if live {
		return "live"
	}
	return "test"
}

func (t *table[T]) add(s *Server, o T) T {
	h := o.head()
	if h.ID == "" {
		h.ID = s.newID(t.prefix)
	}
	h.Object, h.Live, h.Created = t.kind, s.live, s.at
	t.all = append(t.all, o)
	t.byID[h.ID], s.objects[h.ID] = o, o
	return o
}

func (t *table[T]) remove(o T) reply {
	t.all = slices.DeleteFunc(t.all, func(other T) bool { return other == o })
	delete(t.byID, o.cursor())
	return deleted(t.kind, o.cursor())
}

func deleted(kind, id string) reply {
	return ok(struct {
		ID      string `json:"id"`
		Object  string `json:"object"`
		Deleted bool   `json:"deleted"`
	}{id, kind, true})
}

func (t *table[T]) missing(s *Server, id string) string {
	message := fmt.Sprintf("No such %s: '%s'", t.kind, id)
	if other := modeName(!s.live); strings.HasPrefix(id, t.prefix+"_"+other) {
		message += fmt.Sprintf("; a similar object exists in %s mode, but a %s mode key was used to make this request.", other, modeName(s.live))
	}
	return message
}

// named is the object that a parameter names; nil if it is absent or wrong.
func (t *table[T]) named(s *Server, f *form, param string) T {
	id := f.text(param, longestText)
	o, found := t.byID[id]
	if id != "" && !found {
		f.reject(param, "resource_missing", t.missing(s, id))
	}
	return o
}

// on gives an operation the object that the path names.
func (t *table[T]) on(s *Server, run func(T, *form) reply) operation {
	return func(f *form) reply {
		id := f.request.PathValue("id")
		o, found := t.byID[id]
		if !found {
			return apiError{Type: typeInvalidRequest, Code: "resource_missing", Param: "id", Message: t.missing(s, id)}.refusal(http.StatusNotFound)
		}
		return run(o, f)
	}
}

func (t *table[T]) get(s *Server) operation {
	return t.on(s, func(o T, f *form) reply { return f.then(func() reply { return ok(o) }) })
}

// list reads the paging and created parameters, and answers newest first.
func (t *table[T]) list(f *form, keep func(T) bool) reply {
	p, created := readPaging(f.request, f), f.within("created")
	return f.then(func() reply {
		var found []T
		for _, o := range slices.Backward(t.all) {
			// A cursor works even once its object has stopped matching.
			if id := o.cursor(); id == p.after || id == p.before || created(o.head().Created) && keep(o) {
				found = append(found, o)
			}
		}
		return page(p, found)
	})
}

// matches reports whether a filter is absent or met.
func matches[T comparable](filter, value T) bool {
	var absent T
	return filter == absent || filter == value
}

// embedded is a list inside another object, of which only the first page shows.
type embedded[T listed] struct {
	url string
	all []T
}

func (e embedded[T]) MarshalJSON() ([]byte, error) {
	shown := append([]T{}, e.all[:min(len(e.all), defaultPageSize)]...)
	return json.Marshal(struct {
		list[T]
		Total int `json:"total_count"`
	}{list[T]{Object: "list", URL: e.url, Data: shown, HasMore: len(e.all) > len(shown)}, len(e.all)})
}

func (e embedded[T]) list(f *form) reply {
	p := readPaging(f.request, f)
	return f.then(func() reply { return page(p, e.all) })
}
