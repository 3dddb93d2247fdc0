package stripetest

import (
	"cmp"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// pagesPath holds what Stripe hosts for customers. It takes no key.
const pagesPath = "/pages/"

type portal struct {
	header
	Customer  string   `json:"customer"`
	ReturnURL nullable `json:"return_url"`
	URL       nullable `json:"url"`
}

func (s *Server) createPortal(f *form) reply {
	f.require("customer")
	c, back := s.customers.named(s, f, "customer"), f.link("return_url")
	return f.then(func() reply {
		p := s.portals.add(s, &portal{Customer: c.ID, ReturnURL: back})
		p.URL = s.pageURL("portal", p.ID)
		return ok(p)
	})
}

// SetURL says where the server listens, for links to its pages. Otherwise it learns that from the first API call.
func (s *Server) SetURL(base string) {
	defer s.lock()()
	s.url = base
}

func (s *Server) learnURL(r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.url = cmp.Or(s.url, "http://"+r.Host)
}

func (s *Server) pageURL(kind, id string) nullable {
	return nullable(cmp.Or(s.url, "http://127.0.0.1") + pagesPath + kind + "/" + id)
}

// A screen is what a hosted page shows.
type screen struct {
	Title string
	Rows  []row
	Back  nullable
}

type row struct {
	Text, Amount string
	Link         nullable
	Button       string // its label
	press        func() (redirect nullable)
}

var screenTemplate = template.Must(template.New("").Parse(`<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{{.Title}}</title>
<style>body{font:16px system-ui;max-width:38rem;margin:3rem auto;padding:0 1rem}table{width:100%}td{padding:.4rem 0}td+td{text-align:right}button{font:inherit}</style>
<main><p>This is a stand-in for Stripe. No money moves.</p><h1>{{.Title}}</h1>
<form method="post"><table>{{range .Rows}}
<tr><td>{{if .Link}}<a href="{{.Link}}">{{.Text}}</a>{{else}}{{.Text}}{{end}}</td><td>{{.Amount}}
{{if .Button}}<button name="press" value="{{.Button}} {{.Text}}">{{.Button}}</button>{{end}}</td></tr>{{end}}
</table></form>{{with .Back}}<p><a href="{{.}}">Back</a></p>{{end}}</main></html>
`))

func (s *Server) routePages() {
	hosted(s, "checkout/{id}", s.checkouts, s.checkoutScreen, showHTML)
	hosted(s, "portal/{id}", s.portals, s.portalScreen, showHTML)
	hosted(s, "invoices/{id}", s.invoices, s.invoiceScreen, showHTML)
	hosted(s, "invoices/{id}/pdf", s.invoices, s.invoiceScreen, showPDF)
}

// hosted shows an object's screen, and on a POST presses one of the buttons that it has now.
func hosted[T object](s *Server, path string, t *table[T], build func(T) screen, show func(http.ResponseWriter, screen)) {
	s.pages.HandleFunc(pagesPath+path, func(w http.ResponseWriter, r *http.Request) {
		pressed := r.FormValue("press")
		defer s.lock()()
		o, found := t.byID[r.PathValue("id")]
		if !found {
			http.NotFound(w, r)
			return
		}
		shown, next := build(o), nullable(r.URL.Path)
		if r.Method != http.MethodPost {
			show(w, shown)
			return
		}
		for _, row := range shown.Rows {
			if row.press != nil && pressed == row.Button+" "+row.Text {
				next = cmp.Or(row.press(), next)
			}
		}
		http.Redirect(w, r, string(next), http.StatusSeeOther)
	})
}

func showHTML(w http.ResponseWriter, shown screen) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_ = screenTemplate.Execute(w, shown) // the caller may have gone
}

// showPDF writes one page of plain text.
func showPDF(w http.ResponseWriter, shown screen) {
	text := fmt.Sprintf("BT /F 11 Tf 16 TL 50 790 Td <%x> Tj", shown.Title+" (Stripe stand-in)")
	for _, row := range shown.Rows {
		text += fmt.Sprintf(" <%x> '", strings.ReplaceAll(row.Text, "×", "x")+"   "+row.Amount)
	}
	text += " ET"
	objects := []string{
		"<</Type/Catalog/Pages 2 0 R>>",
		"<</Type/Pages/Kids[3 0 R]/Count 1>>",
		"<</Type/Page/Parent 2 0 R/MediaBox[0 0 595 842]/Contents 4 0 R/Resources<</Font<</F<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>>>>>>>",
		fmt.Sprintf("<</Length %d>>\nstream\n%s\nendstream", len(text), text),
	}
	file, index := "%PDF-1.4\n", "xref\n0 5\n0000000000 65535 f \n"
	for i, o := range objects {
		index += fmt.Sprintf("%010d 00000 n \n", len(file))
		file += fmt.Sprintf("%d 0 obj\n%s\nendobj\n", i+1, o)
	}
	w.Header().Set("Content-Type", "application/pdf")
	fmt.Fprintf(w, "%s%strailer\n<</Size 5/Root 1 0 R>>\nstartxref\n%d\n%%%%EOF\n", file, index, len(file))
}

func (s *Server) checkoutScreen(c *checkout) screen {
	shown := screen{Title: "Checkout (" + c.Status + ")", Back: c.CancelURL}
	for _, l := range c.lines.all {
		shown.Rows = append(shown.Rows, row{Text: l.Description, Amount: formatMoney(l.Total, l.Currency)})
	}
	total := row{Text: "Total", Amount: formatMoney(c.Total, c.Currency)}
	if c.Status == open {
		total.Button, total.press = "Pay", func() nullable {
			s.complete(c, true)
			return nullable(strings.ReplaceAll(string(c.SuccessURL), "{CHECKOUT_SESSION_ID}", c.ID))
		}
	}
	shown.Rows = append(shown.Rows, total)
	return shown
}

func (s *Server) invoiceScreen(in *invoice) screen {
	shown := screen{Title: fmt.Sprintf("Invoice %s (%s)", in.Number, in.Status)}
	for _, l := range in.Lines.all {
		shown.Rows = append(shown.Rows, row{Text: string(l.Description), Amount: formatMoney(l.Amount, l.Currency)})
	}
	total := row{Text: "Total", Amount: formatMoney(in.Total, in.Currency)}
	if in.Status == open {
		total.Button, total.press = "Pay", func() nullable {
			s.pay(in, &card{}, false)
			return ""
		}
	}
	shown.Rows = append(shown.Rows, total)
	return shown
}

func (s *Server) portalScreen(p *portal) screen {
	c := s.customers.byID[p.Customer]
	shown := screen{Title: "Billing", Back: p.ReturnURL}
	for _, sub := range c.subscriptions {
		shown.Rows = append(shown.Rows, s.subscriptionRow(sub))
	}
	label, state := "Use a card that works", GoodCard
	if c.card != nil && !c.card.fails {
		label, state = "Use a card that fails", FailingCard
	}
	shown.Rows = append(shown.Rows, row{Text: "Card", Button: label, press: func() nullable {
		s.setCard(c, state)
		return ""
	}})
	for _, in := range slices.Backward(c.invoices) {
		if in.Status != draft {
			shown.Rows = append(shown.Rows, row{Text: fmt.Sprintf("Invoice %s (%s)", in.Number, in.Status), Link: in.Page, Amount: formatMoney(in.Total, in.Currency)})
		}
	}
	return shown
}

func (s *Server) subscriptionRow(sub *subscription) row {
	r := row{Text: fmt.Sprintf("%s (%s, %s)", sub.Items.all[0].Price.name, sub.ID, sub.Status)}
	if sub.over() || sub.Status == incomplete || sub.Schedule != "" {
		return r
	}
	if r.Button = "Cancel"; sub.CancelAt != 0 {
		r.Button, r.Amount = "Resume", "ends "+sub.CancelAt.time().Format(time.DateOnly)
	}
	r.press = func() nullable {
		s.updateSubscription(sub, &form{unread: url.Values{"cancel_at_period_end": {strconv.FormatBool(sub.CancelAt == 0)}}})
		return ""
	}
	return r
}
