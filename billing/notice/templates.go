package notice

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"text/template"
	"text/template/parse"
	"time"
	"unicode/utf8"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const maxTemplateBytes = 64 << 10

//go:embed templates/*.txt
var builtIn embed.FS

// A letter is what a template can use.
type letter struct {
	Facts
	Name, Role string // the contact's
}

type templates map[catalog.NoticeType]mailTemplate

// The subject is a template of its own, so that no value can end it early.
type mailTemplate struct {
	subject, body *template.Template
}

// loadTemplates lists every mistake in a folder, each with its file and line.
func loadTemplates(folder string) (templates, error) {
	loaded := templates{}
	files, _ := fs.Glob(builtIn, "templates/*") // the pattern is well-formed
	var mistakes []error
	for _, path := range files {
		mistakes = append(mistakes, loaded.read(builtIn, path, path))
	}
	if folder == "" {
		return loaded, errors.Join(mistakes...)
	}
	entries, err := os.ReadDir(folder)
	if err != nil {
		return nil, fmt.Errorf("--mail-templates: %w", err)
	}
	var known []string
	for _, t := range slices.Sorted(maps.Keys(loaded)) {
		known = append(known, string(t)+".txt")
	}
	for _, entry := range entries {
		switch name, path := entry.Name(), filepath.Join(folder, entry.Name()); {
		case strings.HasPrefix(name, ".") || strings.HasSuffix(name, "~"): // an editor's, or a mounted volume's
		case slices.Contains(known, name):
			mistakes = append(mistakes, loaded.read(os.DirFS(folder), name, path))
		default:
			mistakes = append(mistakes, fmt.Errorf("%s: no notice has a template of this name; %s", path, catalog.Suggest(name, known)))
		}
	}
	return loaded, errors.Join(mistakes...)
}

func (ts templates) read(folder fs.FS, name, path string) error {
	data, err := fs.ReadFile(folder, name)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	t, err := parseTemplate(path, data)
	if err != nil {
		return errors.New(strings.TrimPrefix(err.Error(), "template: "))
	}
	ts[catalog.NoticeType(strings.TrimSuffix(filepath.Base(name), ".txt"))] = t
	return nil
}

func parseTemplate(path string, data []byte) (t mailTemplate, err error) {
	if len(data) > maxTemplateBytes || !utf8.Valid(data) {
		return t, fmt.Errorf("%s:1: save it as UTF-8 text of at most %d bytes", path, maxTemplateBytes)
	}
	text := strings.NewReplacer("\ufeff", "", "\r\n", "\n", "\r", "\n").Replace(string(data))
	first, rest, _ := strings.Cut(text, "\n")
	header, subject, _ := strings.Cut(first, ":")
	if !strings.EqualFold(header, "subject") || strings.TrimSpace(subject) == "" {
		return t, fmt.Errorf(`%s:1: the subject is missing; start the file with "Subject: " and its text`, path)
	}
	if second, body, _ := strings.Cut(rest, "\n"); strings.TrimSpace(second) != "" || strings.TrimSpace(body) == "" {
		return t, fmt.Errorf("%s:2: the subject must be followed by an empty line, and then the body", path)
	}
	if t.subject, err = parsePart(path, subject); err != nil {
		return t, err
	}
	if t.body, err = parsePart(path, "\n"+rest); err != nil { // on the lines that it has in the file
		return t, err
	}
	_, _, err = t.render(letter{Facts: Facts{Org: "acme", Plan: "growth", At: time.Unix(0, 0), Limit: new(int64)}, Name: "Ana", Role: "owner"})
	return t, err
}

func parsePart(path, text string) (*template.Template, error) {
	date := func(t time.Time) string { return t.UTC().Format("2 January 2006") }
	t, err := template.New(path).Funcs(template.FuncMap{"date": date}).Parse(text)
	if err != nil {
		return nil, err
	}
	return t, checkFields(t, t.Root)
}

// checkFields finds a misspelt field in a branch that a trial run would not take.
func checkFields(t *template.Template, nodes ...parse.Node) (err error) {
	for i := 0; i < len(nodes) && err == nil; i++ {
		if reflect.ValueOf(nodes[i]).IsNil() {
			continue
		}
		switch n := nodes[i].(type) {
		case *parse.ListNode:
			err = checkFields(t, n.Nodes...)
		case *parse.IfNode:
			err = checkFields(t, n.Pipe, n.List, n.ElseList)
		case *parse.WithNode:
			err = checkFields(t, n.Pipe, n.ElseList) // inside, the dot is something else
		case *parse.ActionNode:
			err = checkFields(t, n.Pipe)
		case *parse.PipeNode:
			for _, command := range n.Cmds {
				err = errors.Join(err, checkFields(t, command.Args...))
			}
		case *parse.FieldNode:
			var fields []string
			for _, f := range reflect.VisibleFields(reflect.TypeFor[letter]()) {
				fields = append(fields, f.Name)
			}
			if !slices.Contains(fields, n.Ident[0]) {
				where, _ := t.ErrorContext(n)
				err = fmt.Errorf("%s: there is no field %q; %s", where, n.Ident[0], catalog.Suggest(n.Ident[0], fields))
			}
		}
	}
	return err
}

func (t mailTemplate) render(l letter) (subject, body string, err error) {
	if t.body == nil {
		return "", "", errors.New("this build has no template for the notice")
	}
	var s, b strings.Builder
	if err = t.subject.Execute(&s, l); err == nil {
		err = t.body.Execute(&b, l)
	}
	return s.String(), strings.TrimSpace(b.String()) + "\n", err
}
