package console

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// An action is one call of the control API, with the form that fills it in.
// The names in the call's pattern come from the form's address.
type action struct {
	title, about, done string
	call               string
	danger             bool
	creates            bool // the org is typed into the form, and must be new
	reason             reasonRule
	fields             func(subject) []field
}

type reasonRule int

const (
	optionalReason reasonRule = iota
	requiredReason
	reasonInQuery // the call has no body
	noReason
)

// A subject is what a form is about.
type subject struct {
	*catalog.Catalog
	account meter.Account
	param   func(name string) string
}

// A kind says how a field is drawn, and what JSON it becomes.
type kind string

const (
	text    kind = "text"
	integer kind = "number"
	day     kind = "date"   // the start of it, in UTC
	flag    kind = "flag"   // true or false
	names   kind = "list"   // with commas between
	amount  kind = "amount" // of the catalog's currency
)

// A field is one of a call's body. A dot in its name puts it in an object.
type field struct {
	Name, Label, Hint, Value   string
	Kind                       kind
	Options                    []option
	Required, Hidden, ReadOnly bool
	sentEmpty                  bool // to clear what it holds
}

type option struct{ Value, Label string }

type form struct {
	Title, About, Subject, Problem, Back string
	Danger                               bool
	Fields                               []field
	Shown                                string // a digest of what the fields were filled in with

	org     string
	action  action
	subject subject
}

// A button leads to an action's form.
type button struct{ Href, Label, Hint string }

// Do is nil unless the visitor may take the action. The rest is the form's address, as name, value.
func (v *visit) Do(name, label string, pairs ...string) *button {
	a := actions[name]
	if !v.May(a.call) {
		return nil
	}
	query := url.Values{}
	if org := v.r.PathValue("org"); org != "" {
		query.Set("org", org)
	}
	href := address(root+"/do/"+name, query, pairs...)
	return &button{href, label, strings.TrimSuffix(a.title+": "+a.subject(query), ": ")}
}

// subject names what the call's path does.
func (a action) subject(query url.Values) string {
	var named []string
	for segment := range strings.SplitSeq(a.call, "/") {
		if name := strings.Trim(segment, "{}"); name != segment && query.Get(name) != "" {
			named = append(named, query.Get(name))
		}
	}
	return strings.Join(named, " / ")
}

func (v *visit) form() (*form, error) {
	a, known := actions[v.r.PathValue("action")]
	query, engine := v.r.URL.Query(), v.pages.cfg.Engine
	switch {
	case !known:
		return nil, notFound(v)
	case !v.May(a.call):
		return nil, problem.New(http.StatusForbidden, "forbidden", "A token whose scope is "+v.Scope+" cannot do this.")
	}
	f := &form{Title: a.title, About: a.about, Danger: a.danger, Subject: a.subject(query), action: a}
	f.subject, f.org = subject{Catalog: engine.Catalog(), param: query.Get}, query.Get("org")
	if f.org != "" {
		ctx, cancel := context.WithTimeout(v.ctx, partTimeout)
		defer cancel()
		var err error
		if _, f.subject.account, err = readStanding(ctx, v, f.org); err != nil {
			return nil, err
		}
	}
	if a.fields != nil {
		f.Fields = a.fields(f.subject)
	}
	if a.reason != noReason {
		f.Fields = append(f.Fields, field{Name: "reason", Label: "Reason", Hint: "Kept in the audit log.", Kind: text, Required: a.reason == requiredReason})
	}
	f.Back, f.Shown = v.pageBefore(f.org), digestOf(f.Fields)
	return f, nil
}

func digestOf(fields []field) string {
	var values []string
	for _, f := range fields {
		if !f.Hidden && f.Value != "" {
			values = append(values, f.Name, f.Value)
		}
	}
	return fmt.Sprintf("%.8x", sha256.Sum256(fmt.Appendf(nil, "%q", values)))
}

func (v *visit) pageBefore(org string) string {
	switch {
	case v.Param("line") != "":
		return linePage(org, v.Param("line"), v.Param("from"))
	case org != "":
		return orgPage(org)
	default:
		return root + "/"
	}
}

func showForm(v *visit) error {
	f, err := v.form()
	if err != nil {
		return err
	}
	return v.render("form", f.Title, f)
}

// A result is the little that the console reads of any action's reply.
type result struct {
	Key string `json:"key"`
}

func submitForm(v *visit) error {
	f, err := v.form()
	if err != nil {
		return err
	}
	// A form sends every field, so one that lay open would put back what it was drawn with.
	if shown := v.r.PostForm.Get("shown"); shown != "" && shown != f.Shown {
		v.status, f.Problem = http.StatusConflict, "The org has changed since this form was opened. It now shows the present values; nothing was saved."
		return v.render("form", f.Title, f)
	}
	for i := range f.Fields {
		f.Fields[i].Value = strings.TrimSpace(v.r.PostForm.Get(f.Fields[i].Name))
	}
	if f.action.creates {
		f.org = v.Param("org")
	}
	made, err := f.submit(v)
	switch {
	case err != nil:
		f.Problem = v.refused(err)
		return v.render("form", f.Title, f)
	case made.Key != "": // shown in this reply, so that it is never in an address
		return v.render("key", "Key created", made)
	}
	back, err := url.Parse(v.pageBefore(f.org))
	if err != nil {
		return err
	}
	return v.redirect(address(back.EscapedPath(), back.Query(), "done", v.r.PathValue("action")))
}

func (f *form) submit(v *visit) (result, error) {
	method, pattern, _ := strings.Cut(f.action.call, " ")
	segments := strings.Split(pattern, "/")
	for i, segment := range segments {
		if name := strings.Trim(segment, "{}"); name == "org" {
			segments[i] = url.PathEscape(f.org)
		} else if name != segment {
			segments[i] = url.PathEscape(f.subject.param(name))
		}
	}
	target := strings.Join(segments, "/")
	switch f.action.reason {
	case reasonInQuery:
		return send[result, struct{}](v.ctx, v, method, address(target, nil, "reason", v.Param("reason")), nil)
	case noReason:
		return send[result, struct{}](v.ctx, v, method, target, nil)
	}
	// The API would take a new org's taken id as a change to that org.
	if f.action.creates {
		if _, err := get[struct{}](v.ctx, v, target); !hasCode(err, "unknown_org") {
			return result{}, cmp.Or[error](err, problem.New(http.StatusConflict, "org_exists", "There is already an org with this id."))
		}
	}
	body, err := f.body()
	if err != nil {
		return result{}, err
	}
	return send[result](v.ctx, v, method, target, &body)
}

type object map[string]json.RawMessage

func (f *form) body() (object, error) {
	body, inner := object{}, map[string]object{}
	for _, field := range f.Fields {
		if field.Name == "org" || (field.Value == "" && !field.sentEmpty) {
			continue
		}
		value, err := field.json(f.subject.Currency)
		if err != nil {
			return nil, problem.New(http.StatusBadRequest, "invalid_request", field.Label+": write a valid "+string(field.Kind)+".")
		}
		name, key, nested := strings.Cut(field.Name, ".")
		if nested {
			if inner[name] == nil {
				inner[name] = object{}
			}
			inner[name][key] = value
			value, _ = json.Marshal(inner[name]) // each value is JSON already
		}
		body[name] = value
	}
	return body, nil
}

func (f field) json(currency string) (json.RawMessage, error) {
	switch f.Kind {
	case integer:
		return encoded(strconv.ParseInt(f.Value, 10, 64))
	case flag:
		return encoded(strconv.ParseBool(f.Value))
	case day:
		return encoded(time.Parse(time.DateOnly, f.Value))
	case names:
		return json.Marshal(strings.Fields(strings.ReplaceAll(f.Value, ",", " ")))
	case amount:
		return json.Marshal(billing.Money{Amount: f.Value, Currency: currency})
	default:
		return json.Marshal(f.Value)
	}
}

func encoded[T any](value T, err error) (json.RawMessage, error) {
	if err != nil {
		return nil, err
	}
	return json.Marshal(value)
}
