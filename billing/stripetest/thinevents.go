package stripetest

import (
	"maps"
	"net/http"
	"slices"
	"strconv"
	"time"
)

// ErrorReportLag is how long after a meter event is dropped Stripe says so.
const ErrorReportLag = time.Minute

// A thinEvent is sent without its data, which must be fetched.
type thinEvent struct {
	ID      string         `json:"id"`
	Object  string         `json:"object"`
	Type    string         `json:"type"`
	Live    bool           `json:"livemode"`
	Created time.Time      `json:"created"`
	Related *relatedObject `json:"related_object"`
	Data    *errorReport   `json:"data,omitempty"`
}

func (e *thinEvent) cursor() string { return e.ID }

type relatedObject struct {
	ID   string `json:"id"`
	Type string `json:"type"`
	URL  string `json:"url"`
}

type errorReport struct {
	Summary string    `json:"developer_message_summary"`
	Start   time.Time `json:"validation_start"`
	End     time.Time `json:"validation_end"`
	Reason  struct {
		Count int         `json:"error_count"`
		Types []errorType `json:"error_types"`
	} `json:"reason"`
}

type errorType struct {
	Code    string        `json:"code"`
	Count   int           `json:"error_count"`
	Samples []sampleError `json:"sample_errors"`
}

type sampleError struct {
	Message string `json:"error_message"`
	Request struct {
		Identifier string `json:"identifier"`
	} `json:"request"`
}

// reportLater tells of a dropped event, whose meter is nil if there is none.
func (s *Server) reportLater(m *meter, dropped MeterEvent, code, message string) {
	sample := sampleError{Message: message}
	sample.Request.Identifier = dropped.Identifier
	at := s.at + moment(ErrorReportLag/time.Second)
	report := &errorReport{Summary: "There is 1 invalid event", Start: s.at.time(), End: at.time()}
	report.Reason.Count, report.Reason.Types = 1, []errorType{{code, 1, []sampleError{sample}}}
	s.when(at, func() {
		e := thinEvent{ID: s.newID("evt"), Object: "v2.core.event", Type: "v1.billing.meter.no_meter_found", Live: s.live, Created: at.time()}
		if m != nil {
			e.Type, e.Related = "v1.billing.meter.error_report_triggered", &relatedObject{m.ID, m.Object, "/v1/billing/meters/" + m.ID}
		}
		s.waiting = append(s.waiting, parcel{event: new(e), kind: e.Type, first: at})
		e.Data = report
		s.thinEvents = append(s.thinEvents, &e)
	})
}

func (s *Server) getThinEvent(f *form) reply {
	id := f.request.PathValue("id")
	i := slices.IndexFunc(s.thinEvents, func(e *thinEvent) bool { return e.ID == id })
	if i < 0 {
		return noSuch(http.StatusNotFound, "event", "id", id)
	}
	return f.then(func() reply { return ok(s.thinEvents[i]) })
}

// listThinEvents pages as the v2 API does, by a URL for the next page.
func (s *Server) listThinEvents(f *form) reply {
	about, kinds := f.str("object_id"), f.texts("types")
	size, from := min(f.atLeast("limit", 1, 20), largestPageSize), f.atLeast("page", 0, int64(len(s.thinEvents)))
	return f.then(func() reply {
		answer := struct {
			Data     []*thinEvent `json:"data"`
			Next     nullable     `json:"next_page_url"`
			Previous nullable     `json:"previous_page_url"`
		}{Data: []*thinEvent{}}
		for i, e := range slices.Backward(s.thinEvents[:min(from, int64(len(s.thinEvents)))]) {
			if about != "" && (e.Related == nil || e.Related.ID != about) || kinds != nil && !slices.Contains(kinds, e.Type) {
				continue
			}
			if int64(len(answer.Data)) == size {
				query := maps.Clone(f.request.Form)
				query.Set("page", strconv.Itoa(i+1))
				answer.Next = nullable(f.request.URL.Path + "?" + query.Encode())
				break
			}
			answer.Data = append(answer.Data, e)
		}
		return ok(answer)
	})
}
