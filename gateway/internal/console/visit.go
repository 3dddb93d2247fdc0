package console

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"embed"
	"errors"
	"fmt"
	"html/template"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
)

const unavailable = "This is not available just now. Try again in a moment."

//go:embed templates assets
var files embed.FS

// templates has a set for each page, with the frames and parts that all share.
var templates = sync.OnceValue(func() map[string]*template.Template {
	shared := template.Must(template.New("").Funcs(formats).ParseFS(files, "templates/shared/*.html"))
	pages, _ := fs.Glob(files, "templates/*.html") // the pattern is well formed
	sets := map[string]*template.Template{}
	for _, page := range pages {
		sets[strings.TrimSuffix(path.Base(page), ".html")] = template.Must(template.Must(shared.Clone()).ParseFS(files, page))
	}
	return sets
})

// styleVersion changes with the stylesheet, so browsers can keep it.
var styleVersion = sync.OnceValue(func() string {
	style, _ := files.ReadFile("assets/style.css") // it is built in
	return fmt.Sprintf("%.6x", sha256.Sum256(style))
})

func serveAsset(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "max-age=86400")
	http.ServeFileFS(w, r, files, "assets/"+r.PathValue("name"))
}

// A visit is one request for a page. Templates get it as $, and the page's own data as .Page.
type visit struct {
	Visitor
	pages  *Pages
	w      http.ResponseWriter
	r      *http.Request
	ctx    context.Context
	status int
	// incomplete is set by the page's parts, which load at the same time.
	incomplete atomic.Bool

	Assets   string
	Home     string // the path of the console or of the member's page, once the visitor is known
	Customer bool
	Now      time.Time
	Title    string
	Done     string // what the form before this page did
	Page     any    // each template has its own type
}

func (p *Pages) open(base string, show func(*visit) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		v := &visit{
			pages: p, w: w, r: r, ctx: r.Context(), status: http.StatusOK,
			Assets: base + "/assets", Customer: base != root, Now: p.cfg.Now().UTC(),
		}
		err := cmp.Or(r.ParseForm(), checkRepeats(r.URL.Query()))
		if err != nil {
			err = problem.New(http.StatusBadRequest, "invalid_request", "The form or the address cannot be read: "+err.Error()+".")
		} else {
			err = show(v)
		}
		if err != nil {
			v.fail(err)
		}
	}
}

// checkRepeats refuses an address of which Param would drop a part.
func checkRepeats(query url.Values) error {
	for name, values := range query {
		if name != "archive" && len(slices.Compact(values)) > 1 {
			return fmt.Errorf("%.64q is given twice, and takes one value", name)
		}
	}
	return nil
}

func (v *visit) render(name, title string, page any) error {
	v.Title, v.Page = title, page
	var html bytes.Buffer
	if err := templates()[name].ExecuteTemplate(&html, "frame", v); err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(v.status)
	_, _ = html.WriteTo(v.w) // the visitor has gone
	return nil
}

func (v *visit) redirect(to string) error {
	http.Redirect(v.w, v.r, to, http.StatusSeeOther)
	return nil
}

// explain gives what can be shown of an error. A member is not told what is wrong inside.
func (v *visit) explain(err error) *problem.Problem {
	p, known := errors.AsType[*problem.Problem](err)
	if !known {
		v.pages.cfg.Log.Warn("a page could not be made", "page", v.r.Pattern, "error", err)
		p = problem.New(http.StatusServiceUnavailable, "store_unavailable", "This could not be read: "+err.Error())
	}
	if v.Customer && p.Status >= http.StatusInternalServerError {
		return problem.New(p.Status, p.Code, unavailable)
	}
	return p
}

// refused gives the reply an error's status, and returns its message.
func (v *visit) refused(err error) string {
	p := v.explain(err)
	v.status = p.Status
	return p.Detail
}

func (v *visit) fail(err error) {
	message, title := v.refused(err), "That did not work"
	switch v.status {
	case http.StatusUnauthorized:
		title = "This link no longer works"
	case http.StatusForbidden:
		title = "Not allowed"
	case http.StatusNotFound:
		title = "Not found"
	}
	if v.render("problem", title, message) != nil {
		http.Error(v.w, message, v.status)
	}
}

// Incomplete reports whether the ledger was behind when a part of the page read it.
func (v *visit) Incomplete() bool { return v.incomplete.Load() }

// Style is the stylesheet's address.
func (v *visit) Style() string { return v.Assets + "/style.css?v=" + styleVersion() }

// Param is a value of the query or the form.
func (v *visit) Param(name string) string { return strings.TrimSpace(v.r.Form.Get(name)) }

// With is this page's address with some parameters replaced, given as name, value.
func (v *visit) With(pairs ...string) string {
	query := v.r.URL.Query()
	query.Del("done")
	return address(v.r.URL.EscapedPath(), query, pairs...)
}

// At reports whether the page is in a section of the console.
func (v *visit) At(section string) bool {
	first, _, _ := strings.Cut(strings.TrimPrefix(v.r.URL.Path, root+"/"), "/")
	return first == section
}

// address adds name, value pairs to a query, and drops those with no value.
func address(path string, query url.Values, pairs ...string) string {
	if query == nil {
		query = url.Values{}
	}
	for i := 0; i < len(pairs); i += 2 {
		if query.Del(pairs[i]); pairs[i+1] != "" {
			query.Set(pairs[i], pairs[i+1])
		}
	}
	if len(query) == 0 {
		return path
	}
	return path + "?" + query.Encode()
}

func orgPage(org string) string { return root + "/orgs/" + url.PathEscape(org) }
