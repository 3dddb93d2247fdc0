package gateway_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/emersion/go-smtp"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/billing/reconcile"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/gateway/client"
	"github.com/tollgate-gw/tollgate/meter"
)

const aDay = 24 * time.Hour

// A story is a business that runs one of the example catalogs, as its app sees
// it: through the two listeners, its webhook and its mail server.
type story struct {
	*site
	org string // the one that the helpers act on
	app *businessApp
}

// tell runs a story on each kind of store. It begins on 10 March 2027, with the
// catalog's prices made in an empty Stripe account.
func tell(t *testing.T, example string, account stripetest.Config, plot func(*testing.T, *story)) {
	t.Parallel()
	text := string(Must(os.ReadFile("../deploy/examples/" + example + ".yaml"))(t))
	for name, fleet := range map[string]bool{"fleet": true, "embedded": false} {
		t.Run(name, func(t *testing.T) {
			app := &businessApp{}
			s := &story{org: "acme", app: app, site: startSite(t, setup{
				catalog: strings.ReplaceAll(text, "http://127.0.0.1:9000", "$API"), api: app.ServeHTTP, fleet: fleet, stripe: &account, mail: app.serveMail(t),
			})}
			s.clock.Set("2027-03-10T09:00:00Z")
			Must(shop.Sync(t.Context(), s.account, s.engine.Catalog(), true))(t)
			plot(t, s)
		})
	}
}

// A businessApp answers proxied calls, and keeps a line for each webhook and mail.
type businessApp struct {
	mu    sync.Mutex
	heard []string
}

func (a *businessApp) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if strings.HasSuffix(r.URL.Path, "/broken") {
		w.WriteHeader(http.StatusInternalServerError)
	}
	if r.URL.Path != "/webhooks/tollgate" {
		return
	}
	m, err := client.ReadWebhook(r, webhookSecret)
	if err != nil {
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	d := m.Data
	words := []string{d.Org, m.Type, d.To, d.Reason, d.Meter, d.Holding}
	if d.Percent > 0 {
		words = append(words, fmt.Sprint(d.Percent))
	}
	if d.Item != nil {
		words = append(words, d.Item.IdempotencyKey)
	}
	a.hear(strings.Join(strings.Fields(strings.Join(words, " ")), " "))
}

func (a *businessApp) hear(line string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.heard = append(a.heard, line)
}

// lines are those that start with a prefix, in order of arrival.
func (a *businessApp) lines(prefix string) []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(a.heard), func(line string) bool { return !strings.HasPrefix(line, prefix) })
}

func (a *businessApp) serveMail(t *testing.T) notice.MailConfig {
	listener := Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return mailbox{a}, nil }))
	go func() { _ = server.Serve(listener) }() // until it is closed
	t.Cleanup(func() { _ = server.Close() })
	return notice.MailConfig{URL: "smtp://" + listener.Addr().String() + "?tls=off", From: "billing@example.com"}
}

type mailbox struct{ app *businessApp }

func (m mailbox) Rcpt(to string, _ *smtp.RcptOptions) error { m.app.hear("mail " + to); return nil }
func (mailbox) Data(r io.Reader) error                      { _, err := io.Copy(io.Discard, r); return err }
func (mailbox) Mail(string, *smtp.MailOptions) error        { return nil }
func (mailbox) Reset()                                      {}
func (mailbox) Logout() error                               { return nil }

// hears waits for the org's webhooks.
func (s *story) hears(lines ...string) {
	s.t.Helper()
	for _, line := range lines {
		Eventually(s.t, "the app hears "+line, func() bool { return len(s.app.lines(s.org+" "+line)) > 0 })
	}
}

func (s *story) mailed(role string, count int) {
	s.t.Helper()
	mails := func() int { return len(s.app.lines("mail " + role + "@")) }
	Eventually(s.t, fmt.Sprint(role, " has ", count, " mails"), func() bool { return mails() >= count })
	Equal(s.t, "mails to "+role, mails(), count)
}

// join makes an org with a key, and turns the story to it.
func (s *story) join(org, body string) {
	s.t.Helper()
	s.org = org
	s.its("PUT ", body).is(200)
	s.key = decode[struct{ Key string }](s.its("POST /keys", "{}").is(201)).Key
}

// its makes a call under the org's path, as the operator or for a member with a role.
func (s *story) its(call, body string, role ...string) answer {
	s.t.Helper()
	method, path, _ := strings.Cut(call, " ")
	headers := []string{"Authorization", "Bearer " + token}
	for _, r := range role {
		headers = append(headers, "X-Tollgate-Role", r)
	}
	return s.do(s.request(s.control, method+" /v1/orgs/"+s.org+path, body, headers...))
}

func (s *story) contacts(roles ...string) {
	var contacts []client.Contact
	for _, role := range roles {
		contacts = append(contacts, client.Contact{Email: role + "@example.com", Role: role})
	}
	Check(s.t, s.client(token).SetContacts(s.t.Context(), s.org, contacts, ""))
}

// buys goes through Checkout.
func (s *story) buys(fields string) {
	s.t.Helper()
	session := decode[shop.Session](s.its("POST /billing/checkout", `{"success_url": "https://example.com/", `+fields+`}`, "owner").is(200))
	Check(s.t, s.stripe.CompleteCheckout(session.ID))
	s.hearStripe()
}

func (s *story) changes(body string) shop.Summary {
	s.t.Helper()
	defer s.hearStripe()
	return decode[shop.Summary](s.its("POST /billing/change", body, "owner").is(200))
}

func (s *story) customer() string {
	return decode[client.Org](s.its("GET ", "").is(200)).StripeCustomer
}

// comes moves the clock to a time, and lets Stripe and the gateway catch up.
func (s *story) comes(at string) {
	s.t.Helper()
	s.clock.Set(at + ":00Z")
	s.hearStripe()
}

// payOpenInvoices also mends the card.
func (s *story) payOpenInvoices() {
	s.stripe.SetCard(s.customer(), stripetest.GoodCard)
	for _, invoice := range s.stripe.Invoices(s.customer()) {
		if invoice.Status == "open" {
			Check(s.t, s.stripe.PayInvoice(invoice.ID))
		}
	}
	s.hearStripe()
}

func (s *story) rights() meter.OrgStatus {
	s.t.Helper()
	return decode[meter.OrgStatus](s.its("GET /entitlements", "").is(200))
}

// shows checks the plan, the status and the banners.
func (s *story) shows(want string) {
	s.t.Helper()
	rights := s.rights()
	got := []string{rights.Plan, string(rights.Status)}
	for _, b := range rights.Banners {
		if got = append(got, b.Severity+":"+b.Code); b.At != nil {
			got = append(got, b.At.Format("Jan2"))
		}
	}
	Equal(s.t, "standing", strings.Join(got, " "), want)
}

func (s *story) quota(name string) meter.QuotaStatus {
	s.t.Helper()
	quotas := s.rights().Quotas
	return quotas[slices.IndexFunc(quotas, func(q meter.QuotaStatus) bool { return q.Meter == name })]
}

// uses consumes, and checks the verdict. Further fields of the call may follow.
func (s *story) uses(name string, quantity int, want string, fields ...string) meter.Verdict {
	s.t.Helper()
	body := fmt.Sprintf(`{"org": %q, "meter": %q, "quantity": %d%s}`, s.org, name, quantity, strings.Join(append([]string{""}, fields...), ", "))
	verdict := decode[meter.Verdict](s.admin("POST /v1/consume", body).is(200))
	Equal(s.t, body, verdict.Verdict, want)
	return verdict
}

// holds puts holdings of one gauge, and checks each verdict.
func (s *story) holds(gauge, names, body, want string) {
	s.t.Helper()
	for name := range strings.FieldsSeq(names) {
		Equal(s.t, gauge+"/"+name, decode[meter.Verdict](s.its("PUT /holdings/"+gauge+"/"+name, body).is(200)).Verdict, want)
		s.clock.Advance(time.Second)
	}
}

func (s *story) holding(id string) client.Holding {
	s.t.Helper()
	return decode[client.Holding](s.its("GET /holdings/"+id, "").is(200))
}

// reconciles checks the lines of closed periods that had overage.
func (s *story) reconciles(want ...string) {
	s.t.Helper()
	var got []string
	for _, l := range decode[struct{ Items []reconcile.Line }](s.admin("GET /v1/billing/reconciliation?from=2027-01-01&org="+s.org, "").is(200)).Items {
		if l.Status != reconcile.Pending && (l.Billable > 0 || l.Status != reconcile.Matched) {
			got = append(got, fmt.Sprint(l.Status, " used ", l.Used, " credited ", l.Credited, " billable ", l.Billable, " for ", string(Must(json.Marshal(l.Amount))(s.t))))
		}
	}
	Equal(s.t, "reconciliation", got, want)
}
