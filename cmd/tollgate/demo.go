package main

import (
	"context"
	"crypto/rand"
	_ "embed"
	"encoding/base64"
	"errors"
	"fmt"
	seeded "math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"text/template"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/gateway/client"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

//go:embed demo.yaml
var demoCatalog string

var demoGuide = template.Must(template.New("guide").Parse(`Tollgate is running on SQLite, in front of a sample API. Stripe is a local stand-in.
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

type demoCommand struct {
	Listen      string `help:"Where customer traffic arrives: 127.0.0.1:8080, or a free port if that is taken." placeholder:"ADDR"`
	AdminListen string `help:"Where the control API is served: 127.0.0.1:8081, or a free port." placeholder:"ADDR"`
}

// A demo is what its guide shows.
type demo struct {
	Gateway, Control, Token string
	Keys                    map[string]string // by org
	Console, Page           client.SignedLink
}

func (c *demoCommand) Run(ctx context.Context) (err error) {
	api := httptest.NewServer(sampleAPI())
	defer api.Close()
	s := secrets{
		adminToken: strings.ToLower(rand.Text()), stripeKey: "sk_test_demo", stripeSecrets: []string{stripetest.DefaultWebhookSecret},
		webhookSecret: "whsec_" + base64.StdEncoding.EncodeToString([]byte(rand.Text())),
	}
	fmt.Fprintln(os.Stderr, "Making the sample history...")
	past := &pastClock{}
	past.behind.Store(int64(historyDays * oneDay))
	standIn := stripetest.New(stripetest.Config{Key: s.stripeKey, Now: past.now, Unlimited: true})
	stripe := httptest.NewServer(standIn)
	defer stripe.Close()

	cat, err := catalog.Parse("demo.yaml", []byte(strings.ReplaceAll(demoCatalog, "$API", api.URL)))
	if err != nil {
		return err
	}
	if _, err := shop.Sync(ctx, billing.OpenStripe(s.stripeKey, stripe.URL), cat, true); err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "tollgate-demo")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	log, flushLog := newLog("text", "warn")
	defer flushLog()
	n, err := startNode(ctx, &serveCommand{
		Listen: demoAddr(c.Listen, "8080"), AdminListen: demoAddr(c.AdminListen, "8081"), DataDir: dir,
		StripeURL: stripe.URL, ReportEvery: 10 * time.Second, DrainTimeout: time.Second,
	}, cat, s, past.now, log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.stop()) }()

	d := &demo{Gateway: "http://" + n.customers.Addr().String(), Control: "http://" + n.admin.Addr().String(), Token: s.adminToken, Keys: map[string]string{}}
	h := &history{n, past, standIn, d.Gateway + "/_tollgate/stripe", d.Keys, seeded.New(seeded.NewPCG(1, 2))}
	if err := h.live(ctx); err != nil {
		return err
	}
	n.inBackground(func(ctx context.Context) { _ = standIn.ForwardWebhooks(ctx, h.webhooks) }) // on another address, the sweep finds them
	for range 5 {
		if err := d.call(ctx, "initech", http.MethodGet, "/v1/hello", ""); err != nil {
			return err
		}
	}
	if err := d.makeLinks(ctx); err != nil {
		return err
	}
	if err := demoGuide.Execute(os.Stdout, d); err != nil {
		return err
	}
	d.keepCalling(ctx, log)
	return nil
}

func (d *demo) makeLinks(ctx context.Context) error {
	api, err := client.New(client.Config{URL: d.Control, Token: d.Token})
	if err != nil {
		return err
	}
	if d.Console, err = api.ConsoleLink(ctx, oneDay); err != nil {
		return err
	}
	d.Page, err = api.AsMember("owner").PageLink(ctx, "globex", client.NewPageLink{BaseURL: d.Gateway, ExpiresIn: int(oneDay.Seconds())})
	return err
}

func demoAddr(chosen, port string) string {
	if chosen != "" {
		return chosen
	}
	l, err := net.Listen("tcp", "127.0.0.1:"+port)
	if err != nil {
		return "127.0.0.1:0"
	}
	defer l.Close()
	return l.Addr().String()
}
