package console

import (
	"context"
	"net/http"
	"strings"

	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// Each page costs a few calls to Stripe, whose rate limit every org shares.
const pagesPerSecond, pagesBurst = 1, 40

const changeCall = "POST /v1/orgs/{org}/billing/change"

var customerDone = map[string]string{
	"change":   "Your subscription is updated.",
	"checkout": "Thank you. Your purchase shows here as soon as the payment is confirmed.",
	"cancel":   "Your subscription will end with this period.",
	"resume":   "Your subscription goes on.",
}

// Customers serves the paths under [CustomerPath]. The pass is in the address
// and not in a cookie, so two orgs' tabs cannot mix, and nothing reaches an upstream.
func (p *Pages) Customers() http.Handler {
	mux, base := http.NewServeMux(), strings.TrimSuffix(CustomerPath, "/")
	mux.HandleFunc("GET "+base+"/assets/{name}", serveAsset)
	for pattern, show := range map[string]func(*visit) error{
		"GET ":              showCustomer,
		"GET /to/review":    reviewChange,
		"POST /to/change":   makeChange,
		"GET /to/cancel":    confirmCancel,
		"POST /to/cancel":   cancelOrResume("cancel"),
		"POST /to/resume":   cancelOrResume("resume"),
		"POST /to/checkout": openCheckout,
		"POST /to/portal":   openPortal,
	} {
		mux.HandleFunc(strings.Replace(pattern, " ", " "+CustomerPath+"{pass}", 1), p.open(base, asMember(show)))
	}
	mux.HandleFunc(CustomerPath, p.open(base, notFound))
	return protect(mux)
}

// asMember takes the org from the signed pass, and from nowhere else.
func asMember(show func(*visit) error) func(*visit) error {
	return func(v *visit) error {
		pass := v.r.PathValue("pass")
		visitor, err := v.pages.cfg.Gate.Member(v.ctx, pass)
		if err != nil {
			return err
		}
		v.Visitor, v.Home, v.Done = visitor, CustomerPath+pass, customerDone[v.Param("done")]
		if !v.pages.pace.Allow(v.Org, v.Now) {
			v.w.Header().Set("Retry-After", "1")
			return problem.New(http.StatusTooManyRequests, "rate_limited", "This page is being loaded too often. Try again in a moment.")
		}
		return show(v)
	}
}

type customerView struct {
	standing
	Meters    []string
	Chart     part[chart]
	Billing   part[shop.Summary]
	Invoices  part[list[shop.Invoice]]
	MayChange bool
	HasPortal bool
	Catalog   *catalog.Catalog
}

func showCustomer(v *visit) error {
	ctx, cancel := context.WithTimeout(v.ctx, partTimeout)
	defer cancel()
	s, account, err := readStanding(ctx, v, v.Org)
	if err != nil {
		return err
	}
	cat, l := v.pages.cfg.Engine.Catalog(), &loading{visit: v}
	page := &customerView{standing: s, Meters: s.charted(cat), MayChange: v.May(changeCall), HasPortal: account.StripeCustomer != "", Catalog: cat}
	loadWith(l, &page.Chart, func(ctx context.Context) (chart, error) { return meterChart(ctx, v, v.Org, page.Meters) })
	load(l, &page.Billing, orgCall(v.Org, "/billing"))
	load(l, &page.Invoices, orgCall(v.Org, "/billing/invoices"))
	l.Wait()
	if !v.May("GET /v1/orgs/{org}/billing") {
		for i := range page.Bars {
			page.Bars[i].Cost = nil
		}
	}
	return v.render("customer", "Plan and usage", page)
}
