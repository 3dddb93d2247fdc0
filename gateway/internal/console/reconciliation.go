package console

import (
	"net/url"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/billing/reconcile"
)

const (
	reconciliationCall = "/v1/billing/reconciliation"
	// orgsPerReconciliation is small because each org costs several calls to Stripe.
	orgsPerReconciliation = "25"
	eventsPerPage         = "25"
)

type reconciliation struct {
	list[reconcile.Line]
	Problem  string
	NoStripe bool
}

type lineView struct {
	reconcile.Line
	Events part[list[reconcile.LineEvent]]
}

// OneMeter is empty for a line of several.
func (l *lineView) OneMeter() string {
	if strings.Contains(l.Meter, ",") {
		return ""
	}
	return l.Meter
}

func (v *visit) linesCall(pairs ...string) string {
	return address(reconciliationCall, nil, append(pairs, "org", v.Param("org"), "from", v.Param("from"), "to", v.Param("to"))...)
}

func showReconciliation(v *visit) error {
	lines, err := get[list[reconcile.Line]](v.ctx, v, v.linesCall("limit", orgsPerReconciliation, "cursor", v.Param("cursor")))
	page := reconciliation{list: lines, NoStripe: hasCode(err, "stripe_not_configured")}
	if err != nil && !page.NoStripe {
		page.Problem = v.refused(err)
	}
	// What needs a person comes first.
	slices.SortStableFunc(page.Items, func(a, b reconcile.Line) int {
		return min(1, len(b.Differences)) - min(1, len(a.Differences))
	})
	return v.render("reconciliation", "Reconciliation", page)
}

func exportReconciliation(v *visit) error { return v.download(v.linesCall("format", "csv")) }

func linePage(org, line, from string) string {
	return address(root+"/reconciliation/"+url.PathEscape(org)+"/"+url.PathEscape(line), nil, "from", from)
}

// LinePage is the address of a line's own page.
func (v *visit) LinePage(l reconcile.Line) string { return linePage(l.Org, l.ID, stamp(l.PeriodStart)) }

func showLine(v *visit) error {
	org, id := v.r.PathValue("org"), v.r.PathValue("line")
	lines, err := get[list[reconcile.Line]](v.ctx, v, address(reconciliationCall, nil, "org", org, "from", v.Param("from")))
	if err != nil {
		return err
	}
	i := slices.IndexFunc(lines.Items, func(l reconcile.Line) bool { return l.ID == id })
	if i < 0 {
		return notFound(v)
	}
	page, l := &lineView{Line: lines.Items[i]}, &loading{visit: v}
	load(l, &page.Events, address(orgCall(org, "/billing/reconciliation/"+url.PathEscape(id)+"/events"), nil,
		"limit", eventsPerPage, "cursor", v.Param("events")))
	l.Wait()
	return v.render("line", org+": "+page.Meter, page)
}
