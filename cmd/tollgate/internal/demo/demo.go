// Package demo surrounds a node with a sample API, customers, history and traffic.
package demo

import (
	"context"
	"crypto/rand"
	_ "embed"
	"encoding/base64"
	"fmt"
	"log/slog"
	seeded "math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"text/template"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/gateway/client"
	"github.com/tollgate-gw/tollgate/gateway/node"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

//go:embed catalog.yaml
var sampleCatalog string

var guide = template.Must(template.New("guide").Parse(`Tollgate is running on SQLite, in front of a sample API. Stripe is a local stand-in.
Ctrl-C ends the demo and removes its data.

The console, with twelve weeks of sample history:
  {{.Console.URL}}

What a customer, globex, sees:
  {{.Page.URL}}

Try these in another terminal.

# 200: acme is on the starter plan. The RateLimit header counts down.
curl -i -H 'Authorization: Bearer {{.Keys.acme}}' {{.Gateway}}/v1/hello

# 403: starter has no translation module.
curl -i -H 'Authorization: Bearer {{.Keys.acme}}' -d 'good morning' {{.Gateway}}/v1/translate

# 429: initech has used the 5 calls of the free plan.
curl -i -H 'Authorization: Bearer {{.Keys.initech}}' {{.Gateway}}/v1/hello

# The usage that results. Refused calls cost nothing.
curl -H 'Authorization: Bearer {{.Token}}' '{{.Control}}/v1/usage?meter=api_requests&group_by=org'

# globex calls all the time, and its calls past 500,000 a month go to Stripe as overage.
curl -H 'Authorization: Bearer {{.Token}}' '{{.Control}}/v1/billing/reports?org=globex&limit=1'

# Upgrade initech, and its next call passes.
curl -X PUT -H 'Authorization: Bearer {{.Token}}' -d '{"plan": "starter"}' {{.Control}}/v1/orgs/initech

`))

const stripeKey = "sk_test_demo"

// A Demo has what its node is to be started with.
type Demo struct {
	Catalog                         *catalog.Catalog
	StripeURL, Token, WebhookSecret string

	api, stripe *httptest.Server
	standIn     *stripetest.Server
	clock       pastClock
}

// A site is the running node that a demo plays on.
type site struct {
	*node.Node
	Gateway, Control string // its URLs
	Log              *slog.Logger
}

// A tour is what the guide shows.
type tour struct {
	site
	Token         string
	Keys          map[string]string // by org
	Console, Page client.SignedLink
}

// New starts the sample API and a Stripe stand-in that has the catalog's prices.
func New(ctx context.Context) (*Demo, error) {
	d := &Demo{Token: strings.ToLower(rand.Text()), WebhookSecret: "whsec_" + base64.StdEncoding.EncodeToString([]byte(rand.Text()))}
	d.clock.behind.Store(int64(historyDays * oneDay))
	d.standIn = stripetest.New(stripetest.Config{Key: stripeKey, Now: d.Now, Unlimited: true})
	d.api, d.stripe = httptest.NewServer(sampleAPI()), httptest.NewServer(d.standIn)
	d.StripeURL = d.stripe.URL

	var err error
	if d.Catalog, err = catalog.Parse("catalog.yaml", []byte(strings.ReplaceAll(sampleCatalog, "$API", d.api.URL))); err == nil {
		_, err = shop.Sync(ctx, billing.OpenStripe(stripeKey, d.StripeURL), d.Catalog, true)
	}
	if err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// Config is the node's, but for its addresses and its data directory.
func (d *Demo) Config() node.Config {
	return node.Config{
		Catalog: d.Catalog, AdminToken: d.Token, WebhookSecret: d.WebhookSecret, DrainTimeout: time.Second, Now: d.Now,
		StripeKey: stripeKey, StripeURL: d.StripeURL, StripeSecrets: []string{stripetest.DefaultWebhookSecret}, ReportEvery: 10 * time.Second,
	}
}

// Now is the node's clock, which is in the past until the history has been made.
func (d *Demo) Now() time.Time { return d.clock.now() }

// Close stops the sample API and the stand-in.
func (d *Demo) Close() {
	d.stripe.Close()
	d.api.Close()
}

// Run makes the history, prints a guide, and keeps traffic going until ctx ends.
func (d *Demo) Run(ctx context.Context, running *node.Node, log *slog.Logger) error {
	n := site{running, "http://" + running.Addr(), "http://" + running.AdminAddr(), log}
	fmt.Fprintln(os.Stderr, "Making the sample history...")
	t := &tour{site: n, Token: d.Token, Keys: map[string]string{}}
	h := &history{n, &d.clock, d.standIn, n.Gateway + "/_tollgate/stripe", t.Keys, seeded.New(seeded.NewPCG(1, 2))}
	if err := h.live(ctx); err != nil {
		return err
	}
	var forwarding sync.WaitGroup
	defer forwarding.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	forwarding.Go(func() { _ = d.standIn.ForwardWebhooks(ctx, h.webhooks) }) // on another address, the sweep finds them
	for range 5 {
		if err := t.call(ctx, "initech", http.MethodGet, "/v1/hello", ""); err != nil {
			return err
		}
	}
	if err := t.makeLinks(ctx); err != nil {
		return err
	}
	if err := guide.Execute(os.Stdout, t); err != nil {
		return err
	}
	t.keepCalling(ctx)
	return nil
}

func (t *tour) makeLinks(ctx context.Context) error {
	api, err := client.New(client.Config{URL: t.Control, Token: t.Token})
	if err != nil {
		return err
	}
	if t.Console, err = api.ConsoleLink(ctx, oneDay); err != nil {
		return err
	}
	t.Page, err = api.AsMember("owner").PageLink(ctx, "globex", client.NewPageLink{BaseURL: t.Gateway, ExpiresIn: int(oneDay.Seconds())})
	return err
}
