// Package catalog reads the file that says what is sold and how it is served:
// upstreams, routes, modules, meters and plans. A Catalog is never changed
// once it has been read.
package catalog

import (
	"crypto/x509"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"github.com/shopspring/decimal"
)

const (
	// Unlimited stands for a limit or a cap that is not set.
	Unlimited int64 = -1
	// MaxLimit keeps a limit plus its cap exact in a Redis script, where every
	// number is a float64.
	MaxLimit int64 = 1e15
	// MaxQuantity is the most that one request can be charged on one meter.
	MaxQuantity int64 = 1e12
)

// A Catalog is a checked catalog file. Every name in it refers to something
// that is declared.
type Catalog struct {
	Upstreams []*Upstream
	Modules   []string
	Meters    []*Meter // sorted by name
	Routes    []*Route
	Plans     []*Plan // in upgrade order
	AddOns    []*AddOn
	Grants    []*Grant
	// Currency is that of unit prices and spending caps: a lower-case ISO 4217
	// code, usd by default.
	Currency string
	// Codes renames refusals: quota_exceeded to LIMIT_REACHED, say.
	Codes     map[string]string
	Roles     Roles
	Lifecycle Lifecycle
	Notices   Notices
	Proxy     Proxy
}

// Proxy holds the settings of the customer listener.
type Proxy struct {
	// TrustedProxies may state a client's address, protocol and host in
	// X-Forwarded headers. By default nobody may.
	TrustedProxies []netip.Prefix
	// LegacyRateLimitHeaders adds X-RateLimit-Limit, -Remaining and -Reset.
	LegacyRateLimitHeaders bool
	// Shadow is the default of every route's Shadow.
	Shadow bool
}

// An Upstream is one API behind the gateway.
type Upstream struct {
	Name string
	URLs []*url.URL // http or https, with a host and no path; at least one
	// Timeout is how long the API may take to start its reply: 30s by default.
	Timeout time.Duration
	// IdleTimeout ends a stream or WebSocket that has been silent: 10m by default.
	IdleTimeout time.Duration
	// PreserveHost sends the client's Host in place of the URL's.
	PreserveHost bool
	// RootCAs checks https addresses. When nil the system's roots do.
	RootCAs *x509.CertPool
	// Health, when set, probes each address in the background. Without it an
	// address is only skipped after it has failed a request.
	Health *HealthCheck
	// FinishTimeout is how long a reply is still read for its cost once the
	// client has left: 5m by default.
	FinishTimeout time.Duration
	// ExactPaths says that the API tells /A, /a and /a/ apart. Otherwise a path
	// costs no less than any route that it may be taken for.
	ExactPaths bool
}

// A HealthCheck is a GET that a healthy address answers below 400.
type HealthCheck struct {
	Path  string
	Every time.Duration // 5s by default
}

// A Route sends the requests that match a net/http ServeMux pattern to an
// upstream.
type Route struct {
	Match    string
	Upstream *Upstream
	Module   string   // empty when none is needed
	Public   bool     // needs no key; has no module and no charges
	Charges  []Charge // sorted by meter
	// Statuses are the upstream's answers that are charged. When empty, all
	// below 400 are.
	Statuses []StatusRange
	// Shadow forwards the requests that would be refused, and records that
	// they would have been.
	Shadow bool
}

// A StatusRange holds the statuses from Low to High, both included.
type StatusRange struct {
	Low, High int
}

// Counts reports whether a reply with this status is charged.
func (r *Route) Counts(status int) bool {
	for _, s := range r.Statuses {
		if s.Low <= status && status <= s.High {
			return true
		}
	}
	return len(r.Statuses) == 0 && status < 400
}

// A Charge is what a request costs on one counter meter.
type Charge struct {
	Meter *Meter
	// Quantity is the cost, or with a ResponseHeader what is reserved until the
	// cost is known. It is at least 1.
	Quantity int64
	// ResponseHeader names the header or trailer in which the upstream reports
	// the cost.
	ResponseHeader string
}

// A Kind says how a meter's quantity moves.
type Kind string

// The kinds. A counter only rises within a window; a gauge goes both ways.
const (
	Counter Kind = "counter"
	Gauge   Kind = "gauge"
)

// A Meter is one thing that is counted.
type Meter struct {
	Name  string
	Index int // in Catalog.Meters
	Kind  Kind
	Free  bool // recorded on every plan, never refused
	Deny  Deny
	// PassesOutage admits past this node's leases while the store is away.
	PassesOutage bool
	// Metadata names the keys of its events' metadata that reports can use.
	Metadata []string
	// OverCapacity says what becomes of a gauge's holdings past its limit.
	OverCapacity Countdown
	// Holds is set if any plan holds work past a limit on this counter.
	Holds bool
	// Windows lists, once each and sorted by name, every window that any plan
	// puts on this counter, or Month if none does. An org is counted in all of
	// them, so a change of plan finds its counters right.
	Windows []Per
}

// Deny replaces the status or the code of a meter's quota refusal. A zero
// field keeps the usual one.
type Deny struct {
	Status int
	Code   string
}

// A Plan is what an org pays for.
type Plan struct {
	Name string
	// Aliases are old names: always read, never written.
	Aliases []string
	// Group keeps plans apart: an org stays within its plan's group unless an
	// operator moves it out.
	Group        string
	OperatorOnly bool
	Expires      *Expiry // nil for a plan that lasts
	FallsTo      *Plan   // where the end of a subscription leaves an org; nil for read-only
	Values       map[string]PlanValue
	StripePrices []Price
	Modules      []string
	Rate         *Rate // nil for no rate limit
	// Quotas has an entry for each meter that the plan includes. No two quotas
	// of a meter share a window, and at most one bills.
	Quotas map[string][]Quota
}

// A Rate allows Limit requests in each Per, and Burst at once.
type Rate struct {
	Limit int64
	Per   time.Duration
	Burst int64 // Limit by default
}

// Interval is the time that one request takes up, rounded up.
func (r Rate) Interval() time.Duration {
	return (r.Per + time.Duration(r.Limit) - 1) / time.Duration(r.Limit)
}

// Over says what happens past a quota's limit.
type Over string

// What can happen past a limit.
const (
	Block Over = "block"
	Warn  Over = "warn"
	Hold  Over = "hold"
	Bill  Over = "bill"
)

// A Quota limits a meter in a window.
type Quota struct {
	Limit int64 // or Unlimited
	Per   Per   // empty for a gauge; Month for an unlimited counter that names none
	Over  Over

	// These go with Bill.
	Cap         int64 // the most units of overage in a window, or Unlimited
	StripeMeter string
	UnitPrice   decimal.NullDecimal
	// OptIn blocks at the limit until overage is switched on for the org.
	OptIn bool
}

// Plan returns the plan with this name or alias, or nil.
func (c *Catalog) Plan(name string) *Plan {
	for _, p := range c.Plans {
		if p.Name == name || slices.Contains(p.Aliases, name) {
			return p
		}
	}
	return nil
}

// Meter returns the meter with this name, or nil.
func (c *Catalog) Meter(name string) *Meter {
	for _, m := range c.Meters {
		if m.Name == name {
			return m
		}
	}
	return nil
}
