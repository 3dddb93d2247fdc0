package catalog

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/yamltree"
)

// A NoticeType names one kind of thing that an org, or the business's app, is told.
type NoticeType string

// The types of notice.
const (
	QuotaThreshold     NoticeType = "quota.threshold"
	TrialEnding        NoticeType = "trial.ending"
	PlanChanged        NoticeType = "plan.changed"
	PlanScheduled      NoticeType = "plan.scheduled"
	PlanUnscheduled    NoticeType = "plan.unscheduled"
	PaymentFailed      NoticeType = "payment.failed"
	SubscriptionEnding NoticeType = "subscription.ending"
	OrgLapsed          NoticeType = "org.lapsed"
	OrgPaused          NoticeType = "org.paused"
	OrgRestored        NoticeType = "org.restored"
	HoldingLocked      NoticeType = "holding.locked"
	HoldingArchived    NoticeType = "holding.archived"
	DeletionAhead      NoticeType = "deletion.ahead"
	DeletionDue        NoticeType = "deletion.due"
	HeldReleased       NoticeType = "held.released"
)

const (
	defaultTrialWarning    = 3 * day
	defaultDeletionWarning = 14 * day
	maxThresholds          = 20
)

// Notices says who is told of what.
type Notices struct {
	Webhook    *url.URL    // nil for none
	Thresholds []Threshold // lowest first
	// Mail gives the roles of the contacts who are mailed each type of notice.
	// A threshold has its own.
	Mail map[NoticeType][]string
	// How long before a trial ends, and before data may be deleted, an org is
	// told. 0 is never.
	TrialWarning, DeletionWarning time.Duration
}

// A Threshold is a share of a limit at which an org is warned.
type Threshold struct {
	Percent int64
	Meters  []string // when empty, every counter and no gauge
	Mail    []string // roles
}

// Covers reports whether the threshold applies to a meter.
func (t *Threshold) Covers(m *Meter) bool {
	return slices.Contains(t.Meters, m.Name) || (len(t.Meters) == 0 && m.Kind == Counter)
}

func (r *reader) readNotices(v value) Notices {
	f := v.called("notices").fields(noticeKeys)
	return Notices{
		Webhook:         readWebhook(f.get("webhook")),
		Thresholds:      r.readThresholds(f.get("thresholds")),
		Mail:            readMail(f.get("mail")),
		TrialWarning:    f.get("trial_warning").durationOr(defaultTrialWarning, 0),
		DeletionWarning: f.get("deletion_warning").durationOr(defaultDeletionWarning, 0),
	}
}

// readWebhook never repeats the URL, since messages reach logs.
func readWebhook(v value) *url.URL {
	text, ok := v.text()
	if !ok {
		return nil
	}
	switch u, err := url.Parse(text); {
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || !validPort(u.Port()):
		v.fail("write one such as https://app.example.com/webhooks/tollgate", "%s is not an http or https URL", v)
	case u.User != nil:
		v.fail("remove the part before the @; the signature tells who is calling", "%s holds a user name or password", v)
	default:
		return u
	}
	return nil
}

func (r *reader) readThresholds(v value) (thresholds []Threshold) {
	if !v.replacesDefault() {
		return []Threshold{{Percent: 80, Mail: defaultRoles}, {Percent: 100, Mail: defaultRoles}}
	}
	items := v.items()
	if len(items) > maxThresholds {
		v.fail("let one threshold list several meters", "%s has more than %d entries", v, maxThresholds)
		return nil
	}
	for _, item := range items {
		t := r.readThreshold(item.called("a threshold"))
		for _, name := range r.meters.names {
			m := r.meters.byName[name]
			same := func(other Threshold) bool { return other.Percent == t.Percent && other.Covers(m) }
			if t.Percent > 0 && t.Covers(m) && slices.ContainsFunc(thresholds, same) {
				item.fail("keep one, and list every role in it", "%s has two thresholds at %d%%", named("meter", name), t.Percent)
				break
			}
		}
		thresholds = append(thresholds, t)
	}
	slices.SortStableFunc(thresholds, func(a, b Threshold) int { return cmp.Compare(a.Percent, b.Percent) })
	return thresholds
}

// readThreshold takes a number alone for a percentage.
func (r *reader) readThreshold(v value) Threshold {
	if v.is(yamltree.Scalar) {
		return Threshold{Percent: v.percent(), Mail: defaultRoles}
	}
	f := v.fields(thresholdKeys)
	t := Threshold{Percent: f.need("percent", "say when it warns, such as percent: 80").percent(), Mail: readRoleList(f.get("mail"), defaultRoles)}
	meters, _ := f.get("meters").distinct("meter")
	for _, item := range meters {
		r.meters.read(item)
		t.Meters = append(t.Meters, item.Text)
	}
	if list := f.get("meters"); list.is(yamltree.List) && len(list.Items) == 0 {
		list.fail("name a meter, or leave it out for every counter", "%s is empty", list)
	}
	return t
}

func (v value) percent() int64 {
	if v.is(yamltree.Scalar) && len(v.Text) > 1 {
		number := *v.Node
		number.Text = strings.TrimSpace(strings.TrimSuffix(number.Text, "%"))
		v.Node = &number
	}
	percent, _ := v.whole(1, 100)
	return percent
}

var (
	payers, everyone = []string{"owner", "billing"}, []string{"owner", "admin", "billing"}

	defaultMail = map[NoticeType][]string{
		TrialEnding: payers, PlanChanged: payers, PlanScheduled: payers, PlanUnscheduled: payers, PaymentFailed: payers, SubscriptionEnding: payers,
		OrgLapsed: everyone, OrgPaused: everyone, OrgRestored: everyone, DeletionAhead: everyone, DeletionDue: nil,
		HoldingLocked: defaultRoles, HoldingArchived: defaultRoles,
	}
)

func readMail(v value) map[NoticeType][]string {
	f, mail := v.fields(mailKeys), map[NoticeType][]string{}
	for t, usual := range defaultMail {
		mail[t] = readRoleList(f.get(string(t)), usual)
	}
	return mail
}
