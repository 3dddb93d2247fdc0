package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

func (d *deployment) sync(want int, args ...string) string {
	d.t.Helper()
	args = append([]string{"stripe", "sync", "--config", d.config, "--stripe-url", d.stripeURL}, args...)
	code, output := run(d.t, []string{"STRIPE_SECRET_KEY=" + testStripeKey}, args...)
	if code != want {
		d.t.Fatalf("%q ended with %d, want %d: %s", args, code, want, output)
	}
	return output
}

func (d *deployment) posts() (n int) {
	for _, r := range d.stripe.Requests() {
		if r.Method == "POST" {
			n++
		}
	}
	return n
}

func TestSyncCreatesWhatIsMissingOnce(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, embedded, succeed)
	byID := Must(d.stripe.AddPrice(stripetest.Price{Interval: "month", Amount: "900"}))(t)
	d.editCatalog("tiny: {", "tiny: {stripe_prices: ["+byID+`, {key: tiny_y, amount: "90", per: year}], `)
	d.editCatalog("medium: {", `medium: {stripe_prices: [{key: medium_m, amount: "19.99", per: month}], `)
	d.editCatalog("api_overage", `requests_over, unit_price: "0.00035"`)

	Contains(t, d.sync(0), "Sandbox: 6 to create, 1 already right", "0.00035 usd a unit")
	Equal(t, "writes without --apply", d.posts(), 0)
	d.stripe.InjectOn("POST /v1/products", stripetest.FailAfter)
	Contains(t, d.sync(1, "--apply"), "create the product")
	Contains(t, d.sync(0, "--apply"), "3 created, 3 already right")
	posts := d.posts()
	Contains(t, d.sync(0, "--apply"), "0 created, 5 already right")

	d.editCatalog("19.99", "24")
	d.editCatalog(byID, "price_gone")
	Contains(t, d.sync(1, "--apply"), "19.99 usd in Stripe and 24.00 usd in the catalog", "no price has this id", "2 of them")
	Equal(t, "writes", d.posts(), posts)
}

func TestAMeterThatWouldMisbillIsReportedAndTheNodeServes(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, embedded, succeed)
	Must(d.stripe.Do("POST", "/v1/billing/meters", "display_name", "x", "event_name", "hourly", "default_aggregation[formula]", "sum", "event_time_window", "hour"))(t)
	d.editCatalog("api_overage", `hourly, unit_price: "1"`)
	d.serve().awaitLog("would misbill")
	Contains(t, d.sync(1, "--apply"), "would misbill", "replace its meter first")

	d.stripe.InjectOn("GET /v1/billing/meters", stripetest.Stall)
	p := d.serve()
	Equal(t, "status while Stripe does not answer", p.call(p.signUp("tiny")), 200)
}

func TestImportShowsBeforeItLinks(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, embedded, succeed)
	d.editCatalog("medium: {", `medium: {stripe_prices: [{key: medium_m, amount: "20", per: month}], `)
	d.editCatalog(", over: bill, stripe_meter: api_overage", "")
	d.sync(0, "--apply")
	customer := func(org string) string { return Must(d.stripe.Do("POST", "/v1/customers", "metadata[tenant]", org))(t) }
	payer, second := customer("globex"), customer("initech")
	customer("initech")
	customer("not an id")
	for range 100 {
		customer("")
	}
	d.stripe.SetCard(payer, stripetest.GoodCard)
	Must(d.stripe.Subscribe(payer, []stripetest.Item{{Price: "medium_m"}}))(t)
	p := d.serve()

	Contains(t, p.command(1, "stripe", "import", "--metadata-key", "tenant"), "1 to link, 0 linked already, 101 skipped", "medium", "3 of them")
	Equal(t, "orgs", len(scripted[[]client.Org](p, "org", "list")), 0)
	Contains(t, p.command(1, "stripe", "import", "--metadata-key", "tenant", "--apply"), "1 linked")
	Equal(t, "plan", ask[client.Org](p, "GET /v1/orgs/globex", "").Plan, "medium")

	file := filepath.Join(t.TempDir(), "links.csv")
	save := func(lines ...string) { Check(t, os.WriteFile(file, []byte(strings.Join(lines, "\r\n")), 0o600)) }
	save("\ufeffCustomer;Org", payer+";globex", second+" ;initech", ";", "")
	Contains(t, p.command(0, "stripe", "import", "--file", file, "--apply"), "1 linked, 1 linked already")
	save("org,customer", "other,"+payer, "globex,cus_acme", "ghost,cus_none")
	Contains(t, p.command(1, "stripe", "import", "--file", file, "--apply"), "linked to another org", "has another customer", "No such customer", "0 linked")
	save("a,b")
	Contains(t, p.command(1, "stripe", "import", "--file", file), "columns org and customer")
}
