package gateway_test

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestOnlyAnOperatorGetsProfiles(t *testing.T) {
	s := newSite(t, "starter", ok)
	support := s.makeToken("support", "support")
	for _, name := range []string{"profile", "trace", "heap", "goroutine"} {
		call := "GET /debug/pprof/" + name
		s.do(s.request(s.control, call, "")).is(401)
		s.with(controlToken{Token: s.key}, call, "").is(401)
		s.with(support, call, "").is(403)
		s.with(controlToken{Token: token}, call, "", "X-Tollgate-Role", "owner").is(403)
		s.call(call).is(404)
	}
	Contains(t, s.admin("GET /debug/pprof/goroutine?debug=1", "").is(200).body, "goroutine profile")
	s.admin("GET /debug/pprof/cmdline", "").isProblem(400, "invalid_request")
}
