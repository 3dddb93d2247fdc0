package notice_test

import (
	"os"
	"path/filepath"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

func folderWith(t *testing.T, name, text string) string {
	folder := t.TempDir()
	Check(t, os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600))
	return folder
}

func TestATemplateIsReplacedAndANameStaysText(t *testing.T) {
	t.Parallel()
	b := newBusiness(t, "sqlite")
	b.mail.Templates = folderWith(t, "plan.changed.txt",
		"\ufeffSubject: Für {{.Name}}{{\"\\r\\nBcc: x@example.com\"}}\r\n\r\n{{.Name}} ({{.Role}})\r\n.\r\n{{.From}} → {{.To}}\r\n")
	n := b.node()
	n.put("acme", "small")
	const name = `Zoë "Z" <z@example.com>, {{.Org}} \ =?utf-8?q?x?=`
	const inHeader = `Zoë "Z" <z@example.com>, {{.Org}} \ =` + "\u2060" + `?utf-8?q?x?=`
	Must(n.SetContacts(t.Context(), operator, "acme", []meter.Contact{
		{Email: "zoe@acme.example", Name: name, Role: "billing"}, {Email: "Zoe@acme.example", Role: "owner"},
	}))(t)
	n.put("acme", "large")
	n.await("acme", "", "delivered/0 delivered/0")
	var got letter
	b.locked(func() { got = b.letters[0] })
	to := Must(got.header.AddressList("To"))(t)
	Equal(t, "recipients", len(to), 1)
	Equal(t, "mail", []string{to[0].Name, to[0].Address, got.subject, got.header.Get("Bcc"), got.body},
		[]string{inHeader, "zoe@acme.example", "Für " + inHeader + " Bcc: x@example.com", "", name + " (billing)\r\n.\r\nsmall → large\r\n"})
}

func TestTheBuiltInWarningSaysWhatHappensNext(t *testing.T) {
	t.Parallel()
	b := newBusiness(t, "sqlite")
	n := b.node()
	n.put("acme", "small")
	n.contacts("usage")
	n.use("calls", 60)
	n.await("acme", "", "delivered/0 delivered/0")
	b.locked(func() {
		Equal(t, "body", b.letters[0].body, "Hello,\r\n\r\nacme has used 60 of the 100 calls that it has on the small plan.\r\n"+
			"Use past the limit is refused.\r\nThere will be more room on 1 March 2027.\r\n")
	})
}

func TestEveryTypeThatCanBeMailedHasATemplate(t *testing.T) {
	for noticeType := range Must(catalog.Parse("plans.yaml", []byte("version: 1")))(t).Notices.Mail {
		Must(os.Stat(filepath.Join("templates", string(noticeType)+".txt")))(t)
	}
}

func TestBadSettingsAreRefusedAtStart(t *testing.T) {
	cat := Must(catalog.Parse("plans.yaml", []byte("version: 1")))(t)
	const server, from = "smtps://127.0.0.1:1", "billing@example.com"
	for _, bad := range []struct{ name, text, line, says string }{
		{"plan_changed.txt", "", "", `did you mean "plan.changed.txt"?`},
		{"org.paused.txt", "Hello\n\nthere", ":1", "the subject is missing"},
		{"org.paused.txt", "Subject: Hi\nthere\n", ":2", "an empty line"},
		{"org.paused.txt", "Subject: caf\xe9\n\nthere", ":1", "UTF-8"},
		{"org.paused.txt", "Subject: {{.Org\n\nthere", ":1", "unclosed action"},
		{"org.paused.txt", "Subject: Hi\n\none\n{{day .At}}", ":4", `"day" not defined`},
		{"org.paused.txt", "Subject: Hi\n\none\n\n{{date .Org}}", ":5", "wrong type"},
		{"org.paused.txt", "Subject: Hi\n\n{{if eq .Percent 50}}\n{{.Metre}}{{end}}", ":4", `did you mean "Meter"?`},
	} {
		folder := folderWith(t, bad.name, bad.text)
		err := notice.Config{Mail: notice.MailConfig{URL: server, From: from, Templates: folder}}.Check(cat)
		Fails(t, err, filepath.Join(folder, bad.name)+bad.line+":", bad.says)
	}
	for says, mail := range map[string]notice.MailConfig{
		"need --smtp":          {From: from},
		"needs a sender":       {URL: server},
		"write smtp://":        {URL: "127.0.0.1:25", From: from},
		"give both or neither": {URL: server, From: from, Password: "sesame"},
		"--mail-templates":     {URL: server, From: from, Templates: filepath.Join(t.TempDir(), "missing")},
	} {
		Fails(t, notice.Config{Mail: mail}.Check(cat), says)
	}
	Fails(t, notice.Config{WebhookSecret: "whsec_c2hvcnQ="}.Check(cat), "at least 24 bytes")
	hooked := Must(catalog.Parse("plans.yaml", []byte("version: 1\nnotices: {webhook: 'http://127.0.0.1:1'}")))(t)
	Fails(t, notice.Config{}.Check(hooked), "no secret to sign with")
}
