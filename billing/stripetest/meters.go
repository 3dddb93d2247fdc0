package stripetest

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"time"
)

const (
	longestEventName   = 100
	longestPayloadKey  = 100
	longestDisplayName = 250

	defaultCustomerKey = "stripe_customer_id"
	defaultValueKey    = "value"
)

var windowLengths = map[string]time.Duration{"hour": time.Hour, "day": 24 * time.Hour}

type meter struct {
	ID              string  `json:"id"`
	Object          string  `json:"object"`
	Live            bool    `json:"livemode"`
	Created         int64   `json:"created"`
	Updated         int64   `json:"updated"`
	Status          string  `json:"status"`
	DisplayName     string  `json:"display_name"`
	EventName       string  `json:"event_name"`
	EventTimeWindow *string `json:"event_time_window"`
	Aggregation     struct {
		Formula string `json:"formula"`
	} `json:"default_aggregation"`
	CustomerMapping struct {
		Key  string `json:"event_payload_key"`
		Type string `json:"type"`
	} `json:"customer_mapping"`
	ValueSettings struct {
		Key string `json:"event_payload_key"`
	} `json:"value_settings"`
	StatusTransitions struct {
		DeactivatedAt *int64 `json:"deactivated_at"`
	} `json:"status_transitions"`
}

func (m *meter) cursor() string { return m.ID }

func plainMeter(eventName string) *meter {
	m := &meter{Object: "billing.meter", Status: "active", DisplayName: eventName, EventName: eventName}
	m.Aggregation.Formula = "sum"
	m.CustomerMapping.Key, m.CustomerMapping.Type = defaultCustomerKey, "by_id"
	m.ValueSettings.Key = defaultValueKey
	return m
}

// AddMeter creates an active plain sum meter that reads the payload keys
// stripe_customer_id and value, unless the event name has a meter already.
func (s *Server) AddMeter(eventName string) {
	defer s.lock()()
	s.addMeter(plainMeter(eventName))
}

func (s *Server) addMeter(m *meter) (added bool) {
	if s.meterFor(m.EventName) != nil {
		return false
	}
	m.ID, m.Live = fmt.Sprintf("mtr_%014d", len(s.meters)+1), s.live
	m.Created = s.now().Unix()
	m.Updated = m.Created
	s.meters = append(s.meters, m)
	return true
}

func (s *Server) meterFor(eventName string) *meter {
	return s.findMeter(func(m *meter) bool { return m.EventName == eventName })
}

func (s *Server) findMeter(matches func(*meter) bool) *meter {
	if i := slices.IndexFunc(s.meters, matches); i >= 0 {
		return s.meters[i]
	}
	return nil
}

func (s *Server) createMeter(_ *http.Request, f *form) reply {
	const customerKey, customerType = "customer_mapping[event_payload_key]", "customer_mapping[type]"
	f.require("display_name", "event_name", "default_aggregation[formula]")
	if f.unread.Has(customerKey) || f.unread.Has(customerType) {
		f.require(customerKey, customerType)
	}
	m := plainMeter(f.text("event_name", longestEventName))
	m.DisplayName = f.text("display_name", longestDisplayName)
	m.Aggregation.Formula = f.oneOf("default_aggregation[formula]", "count", "sum")
	m.CustomerMapping.Type = cmp.Or(f.oneOf(customerType, "by_id"), m.CustomerMapping.Type)
	m.CustomerMapping.Key = cmp.Or(f.text(customerKey, longestPayloadKey), m.CustomerMapping.Key)
	m.ValueSettings.Key = cmp.Or(f.text("value_settings[event_payload_key]", longestPayloadKey), m.ValueSettings.Key)
	if window := f.oneOf("event_time_window", "day", "hour"); window != "" {
		m.EventTimeWindow = &window
	}
	if refusal, refused := f.refusal(); refused {
		return refusal
	}

	defer s.lock()()
	if !s.addMeter(m) {
		return invalidRequest("An active meter already exists with event_name %s.", m.EventName)
	}
	return jsonReply(http.StatusOK, m)
}

func (s *Server) getMeter(f *form) reply {
	id := f.request.PathValue("id")
	m := s.findMeter(func(m *meter) bool { return m.ID == id })
	if m == nil {
		return noSuch(http.StatusNotFound, "billing meter", "id", id)
	}
	return f.then(func() reply { return ok(m) })
}

func (s *Server) listMeters(r *http.Request, f *form) reply {
	status, paging := f.oneOf("status", "active", "inactive"), readPaging(r, f)
	if refusal, refused := f.refusal(); refused {
		return refusal
	}

	defer s.lock()()
	var meters []*meter
	for _, m := range slices.Backward(s.meters) {
		if status == "" || m.Status == status {
			meters = append(meters, m)
		}
	}
	return page(paging, meters)
}
