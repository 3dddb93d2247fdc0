package stripetest

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"
)

// summaryLag is how long after its arrival an event first shows in summaries.
const summaryLag = 3 * time.Minute

type summary struct {
	ID     string `json:"id"`
	Object string `json:"object"`
	Live   bool   `json:"livemode"`
	Meter  string `json:"meter"`
	Start  int64  `json:"start_time"`
	End    int64  `json:"end_time"`
	Value  int64  `json:"aggregated_value"`
}

func (s summary) cursor() string { return s.ID }

// A span is the time that summaries are asked for.
type span struct {
	start, end time.Time
	window     time.Duration // zero for one summary of it all
}

func readSpan(f *form) span {
	f.require("start_time", "end_time")
	grouping := f.oneOf("value_grouping_window", "day", "hour")
	window := windowLengths[grouping]
	bound := func(name string) time.Time {
		at := f.timestamp(name, time.Time{})
		if !at.Truncate(time.Minute).Equal(at) {
			f.reject(name, "", name+" must be aligned with minute boundaries.")
		}
		if !at.Truncate(window).Equal(at) {
			f.reject(name, "", name+" must be aligned with "+grouping+" boundaries.")
		}
		return at
	}
	asked := span{start: bound("start_time"), end: bound("end_time"), window: window}
	if !asked.start.Before(asked.end) {
		f.reject("start_time", "", "start_time must be before end_time.")
	}
	return asked
}

func (s *Server) listSummaries(r *http.Request, f *form) reply {
	f.require("customer")
	customer, asked, paging := f.text("customer", longestText), readSpan(f), readPaging(r, f)
	if refusal, refused := f.refusal(); refused {
		return refusal
	}

	defer s.lock()()
	m := s.findMeter(func(m *meter) bool { return m.ID == r.PathValue("id") })
	if m == nil {
		return noSuch(http.StatusNotFound, "billing meter", "id", r.PathValue("id"))
	}
	if s.customers.byID[customer] == nil {
		return noSuch(http.StatusBadRequest, "customer", "customer", customer)
	}
	totals := s.summarize(series{customer, m.EventName}, asked)
	var summaries []summary
	for _, start := range slices.Backward(slices.Sorted(maps.Keys(totals))) {
		end := asked.end.Unix()
		if asked.window > 0 {
			end = start + int64(asked.window/time.Second)
		}
		summaries = append(summaries, summary{
			ID:     fmt.Sprintf("mtrusg_%s_%s_%d_%d", m.ID, customer, start, end),
			Object: "billing.meter_event_summary", Live: s.live, Meter: m.ID, Start: start, End: end, Value: totals[start],
		})
	}
	return page(paging, summaries)
}

// summarize totals a series by the Unix time at which each window starts.
// Windows without usage are left out, except the only one of an ungrouped span.
func (s *Server) summarize(of series, asked span) map[int64]int64 {
	totals := map[int64]int64{}
	if asked.window == 0 {
		totals[asked.start.Unix()] = 0
	}
	asOf := s.now().Add(-summaryLag)
	for _, i := range s.bySeries[of] {
		a := s.counted[i]
		stood := !a.at.After(asOf) && (a.overwrittenAt.IsZero() || a.overwrittenAt.After(asOf))
		if !stood || a.Timestamp.Before(asked.start) || !a.Timestamp.Before(asked.end) {
			continue
		}
		start := asked.start
		if asked.window > 0 {
			start = a.Timestamp.Truncate(asked.window)
		}
		totals[start.Unix()] += a.Value
	}
	return totals
}
