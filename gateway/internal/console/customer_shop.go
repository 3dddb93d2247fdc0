package console

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A feature is a line in the description of a plan.
type feature struct{ Name, Value string }

// Includes says what a plan on offer brings.
func (c *customerView) Includes(offer shop.Offer) (features []feature) {
	plan := c.Catalog.Plan(offer.Name)
	if plan == nil {
		return nil
	}
	for _, m := range c.Catalog.Meters {
		for _, q := range plan.Quotas[m.Name] {
			value := humanize.Comma(q.Limit)
			switch {
			case q.Limit == catalog.Unlimited:
				value = "unlimited"
			case q.Per != "":
				value += " " + strings.Replace(windowName(q.Per), "billing ", "", 1)
			}
			features = append(features, feature{m.Name, value})
		}
		if i := slices.IndexFunc(offer.Overage, func(r shop.OverageRate) bool { return r.Meter == m.Name }); i >= 0 {
			rate := "billed by use"
			if price := offer.Overage[i].UnitPrice; price != nil {
				rate = money(*price) + " each"
			}
			features = append(features, feature{"beyond that", rate})
		}
	}
	for _, module := range plan.Modules {
		features = append(features, feature{module, "included"})
	}
	return features
}

// IsFree tells a plan with no price from one whose price is not on sale.
func (c *customerView) IsFree(name string) bool {
	plan := c.Catalog.Plan(name)
	return plan != nil && len(plan.StripePrices) == 0 && !plan.OperatorOnly
}

// Offered reports whether an add-on is on sale to the org.
func (c *customerView) Offered(name string) bool {
	return slices.ContainsFunc(c.Billing.Value.Offers.AddOns, func(o shop.Offer) bool { return o.Name == name })
}

// Credits says what a grant on sale gives.
func (c *customerView) Credits(name string) string {
	if g := c.Catalog.Grant(name); g != nil {
		return strings.Join(append(units(g.Credits), g.Modules...), ", ")
	}
	return ""
}

type review struct {
	shop.Preview
	Change  shop.Change
	Problem string
}

// Archives reports whether the member has chosen to archive a holding.
func (r review) Archives(id string) bool { return slices.Contains(r.Change.Archive, id) }

// change reads what the member asked for: a plan and a cycle, or a quantity of an add-on.
func (v *visit) change() (shop.Change, error) {
	c := shop.Change{Plan: v.Param("plan"), Cycle: shop.Cycle(v.Param("cycle")), Archive: v.r.Form["archive"]}
	if addOn := v.Param("add_on"); addOn != "" {
		quantity, err := strconv.ParseInt(v.Param("quantity"), 10, 64)
		if err != nil {
			return c, problem.New(http.StatusBadRequest, "invalid_request", "The quantity must be a whole number.")
		}
		c.AddOns = map[string]int64{addOn: quantity}
	}
	return c, nil
}

func reviewChange(v *visit) error { return v.review(nil) }

// review shows the price afresh, with why the change was refused if it was.
func (v *visit) review(refusal error) error {
	change, err := v.change()
	if err != nil {
		return err
	}
	page := review{Change: change}
	if page.Preview, err = send[shop.Preview](v.ctx, v, http.MethodPost, orgCall(v.Org, "/billing/preview"), &change); err != nil {
		return cmp.Or(refusal, err)
	}
	if refusal != nil {
		page.Problem = v.refused(refusal)
	}
	return v.render("review", "Review your change", page)
}

// makeChange sends the preview's time with it, so the member is charged what was shown.
func makeChange(v *visit) error {
	change, err := v.change()
	if err != nil {
		return err
	}
	shown, err := time.Parse(time.RFC3339, v.Param("proration_date"))
	if err != nil {
		return v.review(problem.New(http.StatusBadRequest, "invalid_request", "Check the price, and confirm again."))
	}
	change.ProrationDate = &shown
	if _, err := send[struct{}](v.ctx, v, http.MethodPost, orgCall(v.Org, "/billing/change"), &change); err != nil {
		return v.review(err)
	}
	return v.redirect(v.Home + "?done=change")
}

func confirmCancel(v *visit) error {
	summary, err := get[shop.Summary](v.ctx, v, orgCall(v.Org, "/billing"))
	if err != nil {
		return err
	}
	return v.render("cancel", "Cancel your subscription", summary)
}

func cancelOrResume(verb string) func(*visit) error {
	return func(v *visit) error {
		if _, err := send[struct{}](v.ctx, v, http.MethodPost, orgCall(v.Org, "/billing/"+verb), &struct{}{}); err != nil {
			return err
		}
		return v.redirect(v.Home + "?done=" + verb)
	}
}

func openCheckout(v *visit) error {
	home := v.absoluteHome()
	order := shop.Checkout{
		Plan: v.Param("plan"), Cycle: shop.Cycle(v.Param("cycle")), Grant: v.Param("grant"), SuccessURL: home + "?done=checkout", CancelURL: home,
	}
	return v.leaveFor(send[shop.Session](v.ctx, v, http.MethodPost, orgCall(v.Org, "/billing/checkout"), &order))
}

func openPortal(v *visit) error {
	back := struct {
		ReturnURL string `json:"return_url"`
	}{v.absoluteHome()}
	return v.leaveFor(send[shop.Session](v.ctx, v, http.MethodPost, orgCall(v.Org, "/billing/portal"), &back))
}

// absoluteHome goes by the form's Origin, which is right behind any proxy, and has been checked.
func (v *visit) absoluteHome() string {
	if origin := v.r.Header.Get("Origin"); strings.HasPrefix(origin, "http") {
		return origin + v.Home
	}
	return "https://" + v.r.Host + v.Home
}

// leaveFor is no redirect, because the content policy lets a form lead only to this site.
func (v *visit) leaveFor(session shop.Session, err error) error {
	if err != nil {
		return err
	}
	v.w.Header().Set("Refresh", "0; url="+session.URL)
	return v.render("leaving", "On to Stripe", session.URL)
}
