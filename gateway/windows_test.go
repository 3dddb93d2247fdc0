package gateway_test

import (
	"fmt"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

var windowsSetup = setup{catalog: `
version: 1
upstreams: {api: {urls: ["$API"]}}
meters: {calls: {}}
routes: [{match: /v1/, upstream: api, charge: {calls: 1}}]
plans:
  sample: {quotas: {calls: {limit: 3, per: lifetime}}}
  monthly: {quotas: {calls: {limit: 200, per: month}}}
  paced: {rate: {limit: 100, per: 1m}, quotas: {calls: {limit: 100, per: rolling 1m}}}
`}

func TestASpentLifetimeQuotaGivesNoTimeToRetry(t *testing.T) {
	onEachStore(t, windowsSetup, func(t *testing.T, s *site) {
		s.key = s.signUp("acme", "sample")
		for _, status := range []int{200, 200, 200, 429, 429} {
			s.call("GET /v1/x").is(status).has("Retry-After", "")
		}
		s.charged("calls", 3)
	})
}

func TestTheHeadersCountAMonthDownToItsLastSecond(t *testing.T) {
	onEachStore(t, windowsSetup, func(t *testing.T, s *site) {
		s.key = s.signUp("acme", "monthly")
		for _, month := range []struct {
			first string
			days  int
		}{{"2028-02-01T00:00:00Z", 29}, {"2028-03-01T00:00:00Z", 31}} {
			s.clock.Set(month.first)
			length := month.days * 86400
			for left := 199; left >= 0; left-- {
				s.call("GET /v1/x").is(200).has("RateLimit", fmt.Sprintf(`"calls";r=%d;t=%d`, left, length))
			}
			s.call("GET /v1/x").is(429).has("Retry-After", fmt.Sprint(length))
			s.clock.Advance(time.Duration(length-1) * time.Second)
			s.call("GET /v1/x").is(429).has("Retry-After", "1").has("RateLimit", `"calls";r=0;t=1`)
		}
		s.clock.Set("2028-04-01T00:00:00Z")
		s.call("GET /v1/x").is(200)
	})
}

// Redis times a rate by its own clock, which a test cannot move, so this one is embedded.
func TestAMinutesLimitForgetsCallsSpreadOverDays(t *testing.T) {
	s := startSite(t, windowsSetup)
	s.key = s.signUp("acme", "paced")
	for range 100 {
		s.call("GET /v1/x").is(200)
		s.clock.Advance(2 * aDay / 100)
	}
	Contains(t, s.call("GET /v1/x").is(200).header.Get("RateLimit"), `"rate";r=99;`, `"calls";r=99;`)
}
