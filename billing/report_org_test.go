package billing_test

import (
	"errors"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
)

// The allowance was spent months ago, which a look at recent usage alone would miss.
func TestOneOrgIsReportedAlone(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n := b.node()
		n.put("acme", "yearly", "cus_acme")
		n.put("other", "small", "cus_other")
		n.use("acme", 100)
		b.clock.Set("2027-09-10T00:00:00Z")
		n.put("acme", "yearly", "cus_acme")
		n.use("acme", 7)
		n.use("other", 150)
		Check(t, n.reporter.ReportOrg(t.Context(), "acme"))
		b.billed(7)
		Equal(t, "units of the other org", b.stripe.Total("cus_other", "extra"), 0)
	})
}

func TestReportingOneOrgFailsWhileOverageIsLeft(t *testing.T) {
	n := newBusiness(t, false).node()
	n.put("acme", "misnamed", "cus_acme")
	n.use("acme", 103)
	if err := n.reporter.ReportOrg(t.Context(), "acme"); err == nil || !strings.Contains(err.Error(), "3 units of overage on calls have not reached Stripe") {
		t.Errorf("got %v", err)
	}
}

// A conflict waits for a person, so a period would close without a second try.
func TestAStoreThatFailsIsNoConflict(t *testing.T) {
	n := newBusiness(t, false).withOverage()
	n.outbox.writesLeft.Store(0)
	err := n.reporter.ReportOrg(t.Context(), "acme")
	Fails(t, err, "50 units", "the node has died")
	_, conflict := errors.AsType[*billing.ConflictError](err)
	Equal(t, "a conflict", conflict, false)
}
