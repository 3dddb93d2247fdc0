package control

import (
	"context"
	"net/http"
	"time"

	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
	"github.com/tollgate-gw/tollgate/meter"
)

// shopTimeout covers waiting for the org's turn, the change, and its overage subscription.
const shopTimeout = 90 * time.Second

// A seller makes the changes that may have to be written through to Stripe.
type seller interface {
	PutOrg(ctx context.Context, by meter.Origin, org string, c meter.OrgChange) (meter.Account, error)
	SetAddOn(ctx context.Context, by meter.Origin, org, name string, quantity int64, archive ...string) (meter.Account, error)
	Pause(ctx context.Context, by meter.Origin, org string, until time.Time) (meter.Account, error)
}

func (s *server) seller() seller {
	if s.Shop == nil {
		return s.Engine
	}
	return s.Shop
}

type billingChange struct {
	shop.Change
	Reason string `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

type checkout struct {
	shop.Checkout
	Reason string `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

type portal struct {
	ReturnURL string `json:"return_url" maxLength:"2000"`
}

type cancellation struct {
	When   shop.When `json:"when,omitempty" enum:"now,period_end" doc:"period_end by default. now gives no credit for the unused time."`
	Reason string    `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

type billingContact struct {
	Email  string `json:"email"`
	Name   string `json:"name,omitempty"`
	Reason string `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

type graduation struct {
	shop.Graduation
	Reason string `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

type graduated struct {
	Outcome shop.Outcome `json:"outcome" enum:"subscribed,no_card,card_declined,unchanged"`
	Org     org          `json:"org"`
}

type customerImport struct {
	Links  []shop.CustomerLink `json:"links" maxItems:"100"`
	Apply  bool                `json:"apply,omitempty" doc:"Without it nothing changes."`
	Reason string              `json:"reason,omitempty" maxLength:"500" doc:"For the audit entries."`
}

func (s *server) addShopRoutes() {
	call := func(id, method, path string, needs permission, summary string) operation {
		return operation{id: id, pattern: method + " /v1/orgs/{org}/billing" + path, needs: needs, stripe: needsStripe, summary: summary, timeout: shopTimeout}
	}
	const get, post = http.MethodGet, http.MethodPost
	register(s, call("get-billing", get, "", seeBilling, "Read what an org pays for, and what it can buy"), s.billingSummary)
	register(s, call("list-invoices", get, "/invoices", seeBilling, "List an org's last 12 invoices"), s.listInvoices)
	register(s, call("open-checkout", post, "/checkout", changeBilling, "Open Stripe's Checkout for a plan or a grant"), s.openCheckout)
	register(s, call("open-portal", post, "/portal", changeBilling, "Open Stripe's customer portal"), s.openPortal)
	register(s, call("preview-change", post, "/preview", changeBilling, "Say what a change would do and cost"), s.previewChange)
	register(s, call("change-subscription", post, "/change", changeBilling, "Change the plan, cycle or add-ons"), s.changeSubscription)
	register(s, call("cancel-subscription", post, "/cancel", changeBilling, "Cancel the subscription"), s.cancelSubscription)
	register(s, call("resume-subscription", post, "/resume", changeBilling, "Take back a cancellation"), s.resumeSubscription)
	register(s, call("set-billing-contact", http.MethodPut, "/contact", changeBilling, "Set who gets billing mail"), s.setBillingContact)
	register(s, call("graduate-org", post, "/graduate", operate, "End an org's early access"), s.graduate)
	register(s, operation{
		id: "list-stripe-customers", pattern: "GET /v1/billing/customers", needs: operate, stripe: needsStripe,
		summary: "List Stripe's customers, with the org that each one's metadata names",
	}, s.stripeCustomers)
	register(s, operation{
		id: "import-customers", pattern: "POST /v1/billing/import", needs: operate, stripe: needsStripe,
		summary: "Link Stripe's customers to orgs", timeout: 5 * time.Minute,
	}, s.importCustomers)
}

func (s *server) billingSummary(ctx context.Context, in *orgInput) (*reply[shop.Summary], error) {
	summary, err := s.Shop.Summary(ctx, in.Org)
	return &reply[shop.Summary]{summary}, err
}

func (s *server) summaryAfter(ctx context.Context, org string, err error) (*reply[shop.Summary], error) {
	if err != nil {
		return nil, err
	}
	return s.billingSummary(ctx, &orgInput{org})
}

func (s *server) listInvoices(ctx context.Context, in *orgInput) (*reply[page[shop.Invoice]], error) {
	invoices, err := s.Shop.Invoices(ctx, in.Org)
	return pageOf(invoices, "", err)
}

func (s *server) openCheckout(ctx context.Context, in *orgCall[checkout]) (*reply[shop.Session], error) {
	session, err := s.Shop.Checkout(ctx, origin(ctx, in.Body.Reason), in.Org, in.Body.Checkout)
	return &reply[shop.Session]{session}, err
}

func (s *server) openPortal(ctx context.Context, in *orgCall[portal]) (*reply[shop.Session], error) {
	session, err := s.Shop.Portal(ctx, origin(ctx, ""), in.Org, in.Body.ReturnURL)
	return &reply[shop.Session]{session}, err
}

func (s *server) previewChange(ctx context.Context, in *orgCall[billingChange]) (*reply[shop.Preview], error) {
	preview, err := s.Shop.Preview(ctx, origin(ctx, ""), in.Org, in.Body.Change)
	return &reply[shop.Preview]{preview}, err
}

func (s *server) changeSubscription(ctx context.Context, in *orgCall[billingChange]) (*reply[shop.Summary], error) {
	return s.summaryAfter(ctx, in.Org, s.Shop.Change(ctx, origin(ctx, in.Body.Reason), in.Org, in.Body.Change))
}

func (s *server) cancelSubscription(ctx context.Context, in *orgCall[*cancellation]) (*reply[shop.Summary], error) {
	b := orEmpty(in.Body)
	return s.summaryAfter(ctx, in.Org, s.Shop.Cancel(ctx, origin(ctx, b.Reason), in.Org, b.When))
}

func (s *server) resumeSubscription(ctx context.Context, in *orgCall[*justification]) (*reply[shop.Summary], error) {
	return s.summaryAfter(ctx, in.Org, s.Shop.Resume(ctx, origin(ctx, orEmpty(in.Body).Reason), in.Org))
}

func (s *server) setBillingContact(ctx context.Context, in *orgCall[billingContact]) (*reply[meter.Contact], error) {
	contact, err := s.Shop.SetContact(ctx, origin(ctx, in.Body.Reason), in.Org, in.Body.Email, in.Body.Name)
	return &reply[meter.Contact]{contact}, err
}

func (s *server) graduate(ctx context.Context, in *orgCall[graduation]) (*reply[graduated], error) {
	outcome, err := s.Shop.Graduate(ctx, origin(ctx, in.Body.Reason), in.Org, in.Body.Graduation)
	if err != nil {
		return nil, err
	}
	account, err := s.Engine.Account(ctx, in.Org)
	return &reply[graduated]{graduated{outcome, s.orgOf(account)}}, err
}

func (s *server) stripeCustomers(ctx context.Context, in *struct {
	MetadataKey string `query:"metadata_key" default:"tollgate_org" maxLength:"40"`
	input.Paging
}) (*reply[page[shop.CustomerLink]], error) {
	return pageOf(s.Shop.Customers(ctx, in.MetadataKey, in.Cursor, in.Limit))
}

func (s *server) importCustomers(ctx context.Context, in *struct{ Body customerImport }) (*reply[page[shop.Imported]], error) {
	rows, err := s.Shop.Import(ctx, origin(ctx, in.Body.Reason), in.Body.Links, in.Body.Apply)
	return pageOf(rows, "", err)
}
