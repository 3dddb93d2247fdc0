package notice_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/quotedprintable"
	"net"
	"net/http"
	"net/http/httptest"
	"net/mail"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/emersion/go-sasl"
	"github.com/emersion/go-smtp"
	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/redis"
	metersqlite "github.com/tollgate-gw/tollgate/meter/sqlite"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

const (
	day       = 24 * time.Hour
	oldSecret = "whsec_YS1zZWNyZXQtdGhhdC1pcy1vbi1pdHMtd2F5LW91dA=="
	secret    = "whsec_dGhlLXNlY3JldC10aGF0LXNpZ25zLXdlYmhvb2tz"
	plans     = `
version: 1
meters: {calls: {}, runs: {}, exports: {}, stores: {kind: gauge}, storage: {kind: gauge},
  sites: {kind: gauge}}
plans:
  free:
  small:
    quotas:
      calls: {limit: 100, per: month}
      runs: {limit: 10, per: rolling 7d, over: warn}
      exports: {limit: 2, per: lifetime}
      stores: {limit: 1}
      storage: {limit: 100}
      sites: {limit: 5}
  large: {quotas: {calls: {limit: 200, per: month}}}
  grace: {expires: {after: 30d, into: free}}
lifecycle: {trial: {plan: large, length: 14d}, retention: 90d}
notices:
  webhook: $WEBHOOK
  thresholds: [{percent: 50, mail: usage}, {percent: 80, mail: admin}, 100, {percent: 90, meters: storage}]
  mail: {payment.failed: billing}
`
)

var operator = meter.Origin{Actor: "operator", Operator: true}

// A business has a real store, a webhook, a mail server and one clock.
type business struct {
	t       *testing.T
	clock   *Clock
	store   meter.Store
	catalog *catalog.Catalog
	mail    notice.MailConfig

	mu      sync.Mutex
	answer  func(notice.Message) int // 204 when nil
	hooks   []notice.Message         // those answered with 2xx
	bounces map[string]int           // SMTP codes by recipient
	letters []letter
}

type letter struct {
	to, subject, body string
	header            mail.Header
}

// A patientStore waits for its turn to write past the engine's deadlines,
// which measure the machine's disk and not the notices.
type patientStore struct{ *metersqlite.Store }

func (s patientStore) Put(ctx context.Context, docs ...rollup.Document) error {
	return s.Store.Put(context.WithoutCancel(ctx), docs...)
}

// eachStore runs more tests at once than there are cores, since they mostly wait.
func eachStore(t *testing.T, test func(*testing.T, *business)) {
	t.Parallel()
	var both sync.WaitGroup
	for _, store := range []string{"redis", "sqlite"} {
		both.Go(func() { t.Run(store, func(t *testing.T) { test(t, newBusiness(t, store)) }) })
	}
	both.Wait()
}

func newBusiness(t *testing.T, store string) *business {
	b := &business{t: t, clock: NewClock("2027-02-10T00:00:00Z")}
	if store == "redis" {
		opened := Must(redis.Open(t.Context(), Redis(t)))(t)
		t.Cleanup(func() { Check(t, opened.Close()) })
		b.store = opened
	} else {
		db := Must(sqlite.OpenDB(t.Context(), filepath.Join(t.TempDir(), "db")))(t)
		t.Cleanup(func() { Check(t, db.Close()) })
		b.store = patientStore{Must(metersqlite.NewStore(t.Context(), db, b.clock.Now))(t)}
	}
	app := httptest.NewServer(http.HandlerFunc(b.receive))
	t.Cleanup(app.Close)
	b.catalog = Must(catalog.Parse("plans.yaml", []byte(strings.Replace(plans, "$WEBHOOK", app.URL, 1))))(t)

	listener := Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return &session{business: b}, nil }))
	server.AllowInsecureAuth = true
	go func() { _ = server.Serve(listener) }() // it ends when the listener is closed
	t.Cleanup(func() { Check(t, listener.Close()) })
	b.mail = notice.MailConfig{URL: "smtp://tollgate@" + listener.Addr().String() + "?tls=off", Password: "sesame", From: "Example <billing@example.com>"}
	return b
}

func (b *business) receive(w http.ResponseWriter, r *http.Request) {
	var m notice.Message
	body, readErr := io.ReadAll(r.Body)
	verifier, _ := standardwebhooks.NewWebhook(secret)
	if err := errors.Join(readErr, verifier.Verify(body, r.Header), json.Unmarshal(body, &m)); err != nil || m.ID != r.Header.Get("Webhook-Id") {
		b.t.Errorf("a bad webhook: %v: %s", err, body)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	status := http.StatusNoContent
	if b.answer != nil {
		status = cmp.Or(b.answer(m), status)
	}
	if status < 300 {
		b.hooks = append(b.hooks, m)
	}
	w.Header().Set("Location", "/moved")
	w.WriteHeader(status)
}

func (b *business) locked(do func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	do()
}

type session struct {
	*business
	known bool
	to    string
}

func (s *session) Reset()                   {}
func (s *session) Logout() error            { return nil }
func (s *session) AuthMechanisms() []string { return []string{sasl.Plain} }

func (s *session) Auth(string) (sasl.Server, error) {
	return sasl.NewPlainServer(func(_, user, password string) error {
		s.known = user == "tollgate" && password == "sesame"
		return nil
	}), nil
}

func (s *session) Mail(string, *smtp.MailOptions) error {
	if !s.known {
		return smtp.ErrAuthRequired
	}
	return nil
}

func (s *session) Rcpt(to string, _ *smtp.RcptOptions) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.to = to; s.bounces[to] != 0 {
		return &smtp.SMTPError{Code: s.bounces[to], Message: "not this one"}
	}
	return nil
}

func (s *session) Data(r io.Reader) error {
	m, err := mail.ReadMessage(r)
	if err != nil {
		return err
	}
	subject, subjectErr := new(mime.WordDecoder).DecodeHeader(m.Header.Get("Subject"))
	body, err := io.ReadAll(quotedprintable.NewReader(m.Body))
	s.locked(func() { s.letters = append(s.letters, letter{s.to, subject, string(body), m.Header}) })
	return errors.Join(subjectErr, err)
}

type node struct {
	*business
	*meter.Engine
	*notice.Notifier
	stop func()
}

// idleNode raises and delivers nothing by itself, like one that crashes.
func (b *business) idleNode() *node {
	t, log := b.t, NewLog(b.t).Logger
	journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: t.TempDir(), SegmentSize: 1 << 20, Log: log}))(t)
	engine := Must(meter.Start(t.Context(), meter.Config{
		Catalog: b.catalog, Store: b.store, Journal: journal, Now: b.clock.Now, Log: log, RecallWait: 20 * time.Second,
	}))(t)
	t.Cleanup(func() { Check(t, errors.Join(engine.Close(context.Background()), journal.Close())) })
	cfg := notice.Config{Engine: engine, WebhookSecret: oldSecret + " " + secret, Mail: b.mail, Now: b.clock.Now, Log: log}
	return &node{business: b, Engine: engine, Notifier: Must(notice.New(cfg))(t)}
}

func (b *business) node() *node {
	n := b.idleNode()
	ctx, cancel := context.WithCancel(b.t.Context())
	var running sync.WaitGroup
	running.Go(func() { n.Run(ctx) })
	n.stop = func() {
		cancel()
		running.Wait()
	}
	b.t.Cleanup(n.stop)
	return n
}

func (n *node) put(org, plan string) {
	Must(n.PutOrg(n.t.Context(), operator, org, meter.OrgChange{Plan: &plan}))(n.t)
}

// contacts are given as roles, each with an address of that name.
func (n *node) contacts(roles ...string) {
	var contacts []meter.Contact
	for _, role := range roles {
		contacts = append(contacts, meter.Contact{Email: role + "@acme.example", Role: role})
	}
	Must(n.SetContacts(n.t.Context(), operator, "acme", contacts))(n.t)
}

func (n *node) subscribe(s meter.Subscription) {
	Must(n.SetSubscription(n.t.Context(), operator, "acme", s))(n.t)
}

func (n *node) use(name string, quantity int64) {
	n.t.Helper()
	Equal(n.t, "verdict", Must(n.Consume(n.t.Context(), meter.Ask{Org: "acme", Meter: name, Quantity: quantity}))(n.t).Verdict, "ok")
}

func (n *node) list(org, heldMeter string) []notice.Notice {
	notices, _, err := n.List(n.t.Context(), org, heldMeter, "", 2000)
	Check(n.t, err)
	slices.Reverse(notices)
	return notices
}

// review has acme reviewed now, in its turn, for a test that nothing more is raised.
func (n *node) review() {
	Check(n.t, n.NewAgenda("org").Do(n.t.Context(), "acme", n.Review))
}

// told waits for acme's next notices to come by themselves, checks that there
// are no others, and returns the mail that they caused.
func (n *node) told(want ...string) (mailed []string) {
	n.t.Helper()
	Eventually(n.t, fmt.Sprint("the webhook has had ", want), func() (enough bool) {
		n.locked(func() { enough = len(n.hooks) >= len(want) })
		return enough
	})
	n.review()
	Eventually(n.t, "all is delivered", func() bool {
		return !slices.ContainsFunc(n.list("acme", ""), func(n notice.Notice) bool { return strings.Contains(statuses(n), "pending") })
	})
	var got []string
	n.locked(func() {
		for _, m := range n.hooks {
			got = append(got, brief(m))
		}
		for _, l := range n.letters {
			mailed = append(mailed, strings.TrimSuffix(l.to, "@acme.example")+": "+l.subject)
		}
		n.hooks, n.letters = nil, nil
	})
	Equal(n.t, "webhooks", got, want)
	return mailed
}

func brief(m notice.Message) string {
	words := []string{string(m.Type), m.Data.Meter, m.Data.Holding, m.Data.From, m.Data.To, m.Data.Reason}
	if m.Data.Percent > 0 {
		words = append(words, fmt.Sprint(m.Data.Percent))
	} else if !m.Data.At.IsZero() {
		words = append(words, m.Data.At.Format(time.DateOnly))
	}
	return strings.Join(strings.Fields(strings.Join(words, " ")), " ")
}

func statuses(n notice.Notice) string {
	var all []string
	for _, d := range n.Deliveries {
		all = append(all, fmt.Sprint(d.Status, "/", d.Failures))
	}
	return strings.Join(all, " ")
}

// await waits until the oldest notice in a log has deliveries like "pending/1 delivered/0".
func (n *node) await(org, heldMeter, want string) (oldest notice.Notice) {
	n.t.Helper()
	Eventually(n.t, org+"'s deliveries are "+want, func() bool {
		if notices := n.list(org, heldMeter); len(notices) > 0 {
			oldest = notices[0]
		}
		return statuses(oldest) == want
	})
	return oldest
}
