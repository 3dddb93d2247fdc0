package stripetest

import (
	"cmp"
	"crypto/rand"
	"net/http"
	"slices"
	"strconv"
	"time"
)

const (
	longestIdentifier = 100
	// Stripe promises "at least" this long, so nothing may count on more.
	identifierMemory = 24 * time.Hour
	furthestBack     = 35 * 24 * time.Hour
	furthestAhead    = 5 * time.Minute
	// A call that took no time would never overlap another, and a caller that
	// ignores the one-at-a-time rule would get away with it.
	meterEventWork = time.Millisecond
)

// A MeterEvent is usage as Stripe understood it.
type MeterEvent struct {
	Identifier string
	EventName  string
	Customer   string
	Value      int64 // 1 on a count meter; 0 if it was no integer
	Timestamp  time.Time
}

// A series is one customer's usage of one meter.
type series struct{ customer, eventName string }

func (e MeterEvent) series() series { return series{e.Customer, e.EventName} }

type arrival struct {
	MeterEvent
	at time.Time
	// overwrittenAt is zero while the event stands.
	overwrittenAt time.Time
}

type meterEventReply struct {
	Object     string            `json:"object"`
	Live       bool              `json:"livemode"`
	Created    int64             `json:"created"`
	EventName  string            `json:"event_name"`
	Identifier string            `json:"identifier"`
	Payload    map[string]string `json:"payload"`
	Timestamp  int64             `json:"timestamp"`
}

// Events lists the counted events in order of arrival, less any that a meter
// with an event_time_window has overwritten.
func (s *Server) Events() []MeterEvent {
	defer s.lock()()
	var events []MeterEvent
	for _, a := range s.counted {
		if a.overwrittenAt.IsZero() {
			events = append(events, a.MeterEvent)
		}
	}
	return events
}

// Dropped lists the events that got a 200 and were never counted: their
// customer or meter is unknown, their value is not a positive integer, or they were lost.
func (s *Server) Dropped() []MeterEvent {
	defer s.lock()()
	return slices.Clone(s.dropped)
}

// Total is the quantity that a customer would be billed for, with no lag.
func (s *Server) Total(customer, eventName string) int64 {
	var total int64
	for _, e := range s.Events() {
		if e.series() == (series{customer, eventName}) {
			total += e.Value
		}
	}
	return total
}

func (s *Server) createMeterEvent(_ *http.Request, f *form) reply {
	now := s.now()
	f.require("event_name")
	event := MeterEvent{
		EventName:  f.text("event_name", longestEventName),
		Identifier: cmp.Or(f.text("identifier", longestIdentifier), rand.Text()),
		Timestamp:  f.timestamp("timestamp", now),
	}
	payload := f.hash("payload")
	if len(payload) == 0 {
		f.missing("payload")
	}
	switch ahead := event.Timestamp.Sub(now.Truncate(time.Second)); {
	case ahead < -furthestBack:
		f.reject("timestamp", "timestamp_too_far_in_past", "The event timestamp cannot be more than 35 days in the past.")
	case ahead > furthestAhead:
		f.reject("timestamp", "timestamp_in_future", "The event timestamp cannot be more than 5 minutes in the future.")
	}
	if refusal, refused := f.refusal(); refused {
		return refusal
	}

	defer s.lock()()
	m := s.meterFor(event.EventName)
	event.Customer, event.Value = cmp.Or(m, plainMeter(event.EventName)).read(payload)
	if !s.workAlone(event.series()) {
		return concurrentCall()
	}
	if taken, known := s.identifiers[event.Identifier]; known && now.Sub(taken) < identifierMemory {
		return invalidRequest("An event already exists with identifier %s.", event.Identifier)
	}
	s.identifiers[event.Identifier] = now
	s.receive(m, event, now)
	return jsonReply(http.StatusOK, meterEventReply{
		Object: "billing.meter_event", Live: s.live, Created: now.Unix(),
		EventName: event.EventName, Identifier: event.Identifier, Payload: payload, Timestamp: event.Timestamp.Unix(),
	})
}

// receive counts an accepted event, or drops it and says so later.
func (s *Server) receive(m *meter, event MeterEvent, now time.Time) {
	switch {
	case s.toLose > 0:
		s.toLose--
	case m == nil:
		s.reportLater(nil, event, "no_meter", "No meter was found matching event_name "+event.EventName+".")
	case event.Customer == "":
		s.reportLater(m, event, "meter_event_no_customer_defined", "Customer mapping key "+m.CustomerMapping.Key+" not found in payload.")
	case s.customers.byID[event.Customer] == nil || s.toReject > 0:
		s.toReject = max(0, s.toReject-1)
		s.reportLater(m, event, "meter_event_customer_not_found", "Customer "+event.Customer+" was not found.")
	case event.Value <= 0:
		s.reportLater(m, event, "meter_event_invalid_value", "The value must be a positive integer.")
	default:
		s.count(m, event, now)
		return
	}
	s.dropped = append(s.dropped, event)
}

// LoseMeterEvents has the next n meter events answered with 200, never counted and never reported.
func (s *Server) LoseMeterEvents(n int) {
	defer s.lock()()
	s.toLose += n
}

// RejectMeterEvents has the next n meter events answered with 200 and reported
// later, as if their customer had just been deleted.
func (s *Server) RejectMeterEvents(n int) {
	defer s.lock()()
	s.toReject += n
}

// AddMeterEvent takes usage from some other sender. Identifier and Timestamp may be left out.
func (s *Server) AddMeterEvent(event MeterEvent) {
	defer s.lock()()
	event.Identifier = cmp.Or(event.Identifier, s.newID("foreign"))
	if event.Timestamp.IsZero() {
		event.Timestamp = s.at.time()
	}
	s.identifiers[event.Identifier] = s.now()
	s.receive(s.meterFor(event.EventName), event, s.now())
}

func (m *meter) read(payload map[string]string) (customer string, value int64) {
	customer = payload[m.CustomerMapping.Key]
	if m.Aggregation.Formula == "count" {
		return customer, 1
	}
	value, err := strconv.ParseInt(payload[m.ValueSettings.Key], 10, 64)
	if err != nil {
		return customer, 0
	}
	return customer, value
}

// workAlone lets go of s.mu for the time that a call takes, unless another
// call for the series is doing so.
func (s *Server) workAlone(on series) bool {
	if s.busy[on] {
		return false
	}
	s.busy[on] = true
	s.mu.Unlock()
	s.work()
	s.mu.Lock()
	delete(s.busy, on)
	return true
}

func (s *Server) count(m *meter, event MeterEvent, now time.Time) {
	if m.EventTimeWindow != nil {
		length := windowLengths[*m.EventTimeWindow]
		for i, earlier := range s.counted {
			sameWindow := earlier.Timestamp.Truncate(length).Equal(event.Timestamp.Truncate(length))
			if sameWindow && earlier.series() == event.series() && earlier.overwrittenAt.IsZero() {
				s.counted[i].overwrittenAt = now
			}
		}
	}
	s.bySeries[event.series()] = append(s.bySeries[event.series()], len(s.counted))
	s.counted = append(s.counted, arrival{MeterEvent: event, at: now})
}
