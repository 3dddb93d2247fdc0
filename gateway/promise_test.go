package gateway_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestAStreamWhosePromiseCannotBeJournaledIsServedOnlyIfItWasCharged(t *testing.T) {
	// A promise has an event for each open charge, and each names the route. With
	// these the journal refuses it for its size, and takes the records around it.
	path := "/v1/" + strings.Repeat("x", 2000)
	var meters, open string
	for i := range 600 {
		meters += fmt.Sprintf("\n  m%d: {free: true}", i)
		open += fmt.Sprintf("m%d: {reserve: 1, response_header: X-Nothing}, ", i)
	}
	open += "chars: {reserve: 100, response_header: X-Chars}"
	s := newSite(t, "growth", func(w http.ResponseWriter, r *http.Request) {
		if cost := r.Header.Get("Cost"); cost != "" {
			w.Header().Set("X-Chars", cost)
		}
		fmt.Fprint(w, "the goods")
		w.(http.Flusher).Flush()
		w.Header().Set(http.TrailerPrefix+"X-Nothing", "0")
		w.Header().Set(http.TrailerPrefix+"X-Chars", "7")
	})
	s.use(strings.NewReplacer("meters:", "meters:"+meters, "routes:", fmt.Sprintf(`routes:
  - {match: POST %[1]s, upstream: api, charge: {%[2]s}}
  - {match: PUT %[1]s, upstream: api, charge: {calls: 1, %[2]s}}`, path, open)).Replace(plans))

	s.call("POST "+path).isProblem(503, "metering_unavailable")
	s.charged("chars", 0)

	Equal(t, "with a fixed charge", s.call("PUT "+path).is(200).body, "the goods")
	s.charged("calls", 1)
	s.charged("chars", 7)

	Equal(t, "with a cost in a header", s.call("POST "+path, "Cost", "30").is(200).body, "the goods")
	s.charged("chars", 37)
	Contains(t, s.admin("GET /metrics", "").is(200).body, "tollgate_unrecorded_replies_total 3")
}
