package console

import (
	"context"
	"slices"

	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// rowsPerList keeps an org's page short; each list has a link to its next rows.
const rowsPerList = "10"

type orgView struct {
	standing
	Account   meter.Account
	Meters    []string
	OnOffer   []*catalog.AddOn
	Chart     part[chart]
	Overrides part[list[override]]
	Grants    part[list[meter.GrantStatus]]
	Holdings  part[list[meter.Holding]]
	Held      part[list[meter.HeldItem]]
	Invoices  part[list[shop.Invoice]]
	Audit     part[list[meter.AuditEntry]]
	Holds     bool // the catalog holds some work past a limit
}

type override struct {
	meter.Override
	Unlimited bool `json:"unlimited"`
}

func showOrg(v *visit) error {
	ctx, cancel := context.WithTimeout(v.ctx, partTimeout)
	defer cancel()
	org, cat := v.r.PathValue("org"), v.pages.cfg.Engine.Catalog()
	s, account, err := readStanding(ctx, v, org)
	if hasCode(err, "unknown_org") {
		return notFound(v)
	} else if err != nil {
		return err
	}
	page, l := &orgView{standing: s, Account: account, Meters: s.charted(cat)}, &loading{visit: v}
	for _, addOn := range cat.AddOns {
		if account.AddOns[addOn.Name] > 0 || slices.Contains(addOn.Plans, cat.Plan(s.Plan)) {
			page.OnOffer = append(page.OnOffer, addOn)
		}
	}
	page.Holds = slices.ContainsFunc(cat.Meters, func(m *catalog.Meter) bool { return m.Holds })
	paged := func(path, name string, pairs ...string) string {
		return address(path, nil, append(pairs, "limit", rowsPerList, "cursor", v.Param(name))...)
	}
	loadWith(l, &page.Chart, func(ctx context.Context) (chart, error) { return meterChart(ctx, v, org, page.Meters) })
	load(l, &page.Overrides, orgCall(org, "/overrides"))
	load(l, &page.Grants, paged(orgCall(org, "/grants"), "grants"))
	load(l, &page.Holdings, paged(orgCall(org, "/holdings"), "holdings"))
	load(l, &page.Held, paged(orgCall(org, "/held"), "held"))
	load(l, &page.Invoices, orgCall(org, "/billing/invoices"))
	load(l, &page.Audit, paged("/v1/audit", "audit", "org", org))
	l.Wait()
	return v.render("org", org, page)
}

func exportEvents(v *visit) error {
	return v.download(address("/v1/events", nil,
		"org", v.r.PathValue("org"), "meter", v.Param("meter"), "from", v.Param("from"), "to", v.Param("to"), "format", "csv"))
}

// A pager leads through a list whose cursor is in one parameter of the page's address.
type pager struct{ First, Next string }

// Pager is nil for a list that fits on the page.
func (v *visit) Pager(param, next string) *pager {
	var p pager
	if v.Param(param) != "" {
		p.First = v.With(param, "") + "#" + param
	}
	if next != "" {
		p.Next = v.With(param, next) + "#" + param
	}
	if p == (pager{}) {
		return nil
	}
	return &p
}
