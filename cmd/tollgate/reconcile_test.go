package main

import (
	"encoding/csv"
	"fmt"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

// The orgs fill more than one page, and the last has overage that no subscription bills.
func TestReconcileFailsUntilADifferenceIsResolved(t *testing.T) {
	p := newDeployment(t, embedded, succeed).serve()
	for i := range orgsPerStep {
		ask[struct{}](p, fmt.Sprint("PUT /v1/orgs/a", i), `{"plan": "tiny"}`)
	}
	p.signUp("metered")
	Equal(t, "no lines", p.command(0, "reconcile", "--json"), "[]\n")
	ask[struct{}](p, "POST /v1/consume", `{"org": "acme", "meter": "api_requests", "quantity": 1040}`)

	Contains(t, squeezed(p.command(3, "reconcile")), "acme api_requests", "1040 1000 0 40 0 0 0 - - difference",
		"40 units, worth an unknown sum", "Cause no_metered_item, 40 units.", "Next Put the metered price", "differ from Stripe's invoices: 1")
	text, _, _ := strings.Cut(p.command(3, "reconcile", "--csv"), "tollgate: ")
	records := Must(csv.NewReader(strings.NewReader(text)).ReadAll())(t)
	Equal(t, "records", len(records), 2)
	line := records[1][1]
	Contains(t, squeezed(p.command(0, "reconcile", "events", "acme", line)), "1040 1000 0 40")
	Contains(t, p.command(1, "reconcile", "--from", "June"), "from:")

	Contains(t, p.command(1, "reconcile", "bill", "acme", line, "40"), "give the sum")
	Contains(t, squeezed(p.command(0, "reconcile", "bill", "acme", line, "40", "--amount", "8", "--currency", "usd")), "bill 40 8.00 USD done")
	Contains(t, p.command(1, "reconcile", "write-off", "acme", line, "40", "--reason", "goodwill"), "0 unbilled units")
	Contains(t, p.command(1, "reconcile", "accept", "acme", line, "--reason", "fine"), "no difference left")
	Equal(t, "status", scripted[[]client.Line](p, "reconcile", "--org", "acme")[0].Status, "resolved")
}

func TestTheProgressBarStaysWithinItsWidth(t *testing.T) {
	var drawn strings.Builder
	bar := progressBar{&drawn, 12, "orgs"}
	bar.draw(8)
	bar.draw(16)
	Equal(t, "drawn", drawn.String(), "\r[####################          ] 8 of 12 orgs\r[##############################] 12 of 12 orgs")
}
