package gateway

import (
	"strconv"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
)

const (
	orgHeader    = "X-Tollgate-Org"
	planHeader   = "X-Tollgate-Plan"
	shadowHeader = "X-Tollgate-Shadow"
)

// appendField takes only names that the catalog or the meter has checked, so
// nothing here can break out of a header.
func appendField(b []byte, name, value string) []byte {
	return append(append(append(append(b, name...), ": "...), value...), "\r\n"...)
}

func appendNumber(b []byte, before string, n int64) []byte {
	return strconv.AppendInt(append(b, before...), n, 10)
}

func (c *call) appendUpstreamFields(b []byte) []byte {
	if c.keyed {
		b = appendField(appendField(b, orgHeader, c.ticket.Org()), planHeader, c.ticket.Plan())
	}
	if c.excused != "" {
		b = appendField(b, shadowHeader, string(c.excused))
	}
	return b
}

// seconds rounds up, so a client that waits that long is never early.
func seconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }

// maxStructuredInteger is the largest number that a structured header may hold.
const maxStructuredInteger = 999_999_999_999_999

// appendStandings writes the RateLimit headers. violated, if not empty, is the
// policy that the legacy headers should describe.
func (c *call) appendStandings(b []byte, violated string) []byte {
	if !c.keyed || c.inShadow() || len(c.ticket.Standings()) == 0 {
		return b
	}
	standings := c.ticket.Standings()
	before := "RateLimit-Policy: \""
	for _, s := range standings {
		b = appendNumber(append(append(b, before...), s.Policy...), "\";q=", min(s.Limit, maxStructuredInteger))
		if s.Window > 0 {
			b = appendNumber(b, ";w=", seconds(s.Window))
		}
		before = ", \""
	}
	before = "\r\nRateLimit: \""
	for _, s := range standings {
		b = appendNumber(append(append(b, before...), s.Policy...), "\";r=", min(s.Remaining, maxStructuredInteger))
		if s.Window > 0 {
			b = appendNumber(b, ";t=", seconds(s.Reset))
		}
		before = ", \""
	}
	if c.routing.catalog.Proxy.LegacyRateLimitHeaders {
		s := tightest(standings, violated)
		b = appendNumber(b, "\r\nX-RateLimit-Limit: ", s.Limit)
		b = appendNumber(b, "\r\nX-RateLimit-Remaining: ", s.Remaining)
		if s.Window > 0 {
			b = appendNumber(b, "\r\nX-RateLimit-Reset: ", c.proxy.now().Add(s.Reset+time.Second-1).Unix())
		}
	}
	return append(b, "\r\n"...)
}

func tightest(standings []meter.Standing, violated string) meter.Standing {
	least := standings[0]
	for _, s := range standings {
		if s.Policy == violated {
			return s
		}
		if s.Remaining < least.Remaining {
			least = s
		}
	}
	return least
}

func (c *call) appendRefusalFields(b []byte, r *meter.Refusal) []byte {
	violated := ""
	if len(r.Violated) > 0 {
		violated = r.Violated[0]
	}
	b = c.appendStandings(b, violated)
	if r.RetryAfter > 0 {
		b = append(appendNumber(b, "Retry-After: ", seconds(r.RetryAfter)), "\r\n"...)
	}
	if r.Cause == meter.InvalidKey {
		b = appendField(b, "WWW-Authenticate", "Bearer")
	}
	return b
}
