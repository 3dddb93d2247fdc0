package catalog_test

import (
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

func defaultNotices() catalog.Notices {
	admins, payers, everyone := []string{"owner", "admin"}, []string{"owner", "billing"}, []string{"owner", "admin", "billing"}
	return catalog.Notices{
		Thresholds: []catalog.Threshold{{Percent: 80, Mail: admins}, {Percent: 100, Mail: admins}},
		Mail: map[catalog.NoticeType][]string{
			"trial.ending": payers, "plan.changed": payers, "plan.scheduled": payers, "plan.unscheduled": payers, "payment.failed": payers,
			"subscription.ending": payers, "org.lapsed": everyone, "org.paused": everyone, "org.restored": everyone, "deletion.ahead": everyone,
			"deletion.due": nil, "holding.locked": admins, "holding.archived": admins,
		},
		TrialWarning: 3 * day, DeletionWarning: 14 * day,
	}
}

const beforeNotices = "version: 1\nmeters: {calls: {}, storage: {kind: gauge}}\nnotices:\n  "

func TestNotices(t *testing.T) {
	got := Must(parse(beforeNotices + `webhook: https://app.example/hooks?from=tollgate
  thresholds: [100%, {percent: 50, mail: usage}, {percent: 100, meters: storage, mail: []}]
  mail: {payment.failed: [billing]}
  trial_warning: 0`))(t).Notices
	Equal(t, "webhook", got.Webhook.String(), "https://app.example/hooks?from=tollgate")
	want := defaultNotices()
	want.Thresholds = []catalog.Threshold{{Percent: 50, Mail: []string{"usage"}}, want.Thresholds[1], {Percent: 100, Meters: []string{"storage"}}}
	want.Mail[catalog.PaymentFailed], want.TrialWarning, got.Webhook = []string{"billing"}, 0, nil
	Equal(t, "notices", got, want)
}

func TestMistakesInNotices(t *testing.T) {
	for text, says := range map[string]string{
		"webhook: app.example/hooks":                     "not an http or https URL",
		"webhook: https://me:hunter2@app.example":        "holds a user name or password",
		"thresholds: [0]":                                "out of range",
		"thresholds: [0.8]":                              "not a whole number",
		"thresholds: [{mail: owner}]":                    `has no "percent"`,
		"thresholds: [{percent: 80, meters: cals}]":      `did you mean "calls"?`,
		"thresholds: [{percent: 80, meters: []}]":        "is empty",
		"thresholds: [80, {percent: 80, meters: calls}]": `meter "calls" has two thresholds at 80%`,
		"mail: {payment_failed: owner}":                  `did you mean "payment.failed"?`,
	} {
		_, err := parse(beforeNotices + text)
		Fails(t, err, ":4: ", says)
		Equal(t, "more than one mistake, or a password, in "+err.Error(), strings.Contains(err.Error(), "\n") || strings.Contains(err.Error(), "hunter2"), false)
	}
}
