package stripetest

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"reflect"
	"slices"
)

const (
	eventMemory    = 30 * days
	mostEventTypes = 20
)

// An event keeps the shape of the API version that was set when it happened.
type event struct {
	header
	Type    string  `json:"type"`
	Version Version `json:"api_version"`
	Data    struct {
		Object   json.RawMessage `json:"object"`
		Previous tree            `json:"previous_attributes,omitempty"`
	} `json:"data"`
}

func (s *Server) emit(kind string, about listed) { s.publish(kind, s.version.shape(about), nil) }

// announce makes a change, and emits an event with the former values if any differ.
func (s *Server) announce(kind string, about listed, change func()) {
	before := s.version.shape(about)
	change()
	after := s.version.shape(about)
	if bytes.Equal(before, after) {
		return
	}
	previous, _ := decode(before).(tree)
	present, _ := decode(after).(tree)
	maps.DeleteFunc(previous, func(field string, was any) bool { return reflect.DeepEqual(was, present[field]) })
	s.publish(kind, after, previous)
}

func (s *Server) publish(kind string, about []byte, previous tree) {
	e := &event{Type: kind, Version: s.version}
	e.Data.Object, e.Data.Previous = about, previous
	s.events.add(s, e)
	s.waiting = append(s.waiting, parcel{event: e, kind: kind, first: s.at})
}

func (s *Server) listEvents(f *form) reply {
	if f.has("type") && f.hasUnder("types") {
		f.reject("types", "parameters_exclusive", "You may only specify one of these parameters: type, types.")
	}
	pattern, kinds := cmp.Or(f.str("type"), "*"), f.texts("types")
	if len(kinds) > mostEventTypes {
		f.reject("types", "", fmt.Sprintf("You can specify up to %d types.", mostEventTypes))
	}
	return s.events.list(f, func(e *event) bool {
		if e.Created <= s.at-eventMemory || kinds != nil && !slices.Contains(kinds, e.Type) {
			return false
		}
		fits, _ := path.Match(pattern, e.Type) // a malformed pattern fits nothing
		return fits
	})
}
