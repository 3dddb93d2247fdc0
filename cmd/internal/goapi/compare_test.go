package goapi

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const declarations = `
const Limit = 5
type Account struct { ID string; Plan Plan; version int }
func (a *Account) Move(to Plan, notes ...string) (*Account, error) { return a, nil }
func (Account) Active() bool { return true }
type Plan string
type Store interface { Get(id string) (Account, error) }
type Page[T any] struct { Items []T; Next *Page[T] }
func (p Page[T]) First() T { return p.Items[0] }
`

const functions = `
func Open(s Store) Page[Account] { return Page[Account]{} }
`

const facade = `
import "example.com/m/meter/internal/account"
const Limit = account.Limit
type (
	Account = account.Record
	Plan = account.Plan
	Store = account.Store
	Page[E any] = account.Page[E]
)
`

func fixture(t *testing.T, files map[string]string) *Module {
	dir := t.TempDir()
	files["go.mod"] = "module example.com/m\ngo 1.26\n"
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	return must(Load(t.Context(), dir))(t)
}

// Each case moves the released types behind aliases, and makes one more change.
func TestBreaksAreFoundThroughAliases(t *testing.T) {
	_, released := fixture(t, map[string]string{"meter/meter.go": "package meter" + declarations + functions}).Compare(nil)
	for name, c := range map[string]struct{ old, changed, broken, added string }{
		"only moved":                {},
		"a parameter is renamed":    {old: "to Plan", changed: "plan Plan"},
		"a func is a var":           {"func Open(", "var Open = func(", "func Open(Store) Page[Account]", "var Open func(Store) Page[Account]"},
		"a field is gone":           {"ID string; ", "", "type Account struct, ID string", ""},
		"a field is promoted":       {"ID string; Plan Plan; version int }", "key; Plan Plan }\ntype key struct{ ID string }", "type Account struct, ID string", "type Account struct, promoted ID string"},
		"a method is gone":          {"Active()", "active()", "method (Account) Active() bool", ""},
		"a method needs a pointer":  {"(Record) Active", "(*Record) Active", "method (Account) Active() bool", "method (*Account) Active() bool"},
		"a signature has changed":   {"notes ...string", "notes []string", "method (*Account) Move(Plan, ...string) (*Account, error)", "method (*Account) Move(Plan, []string) (*Account, error)"},
		"a generic method is gone":  {"First()", "first()", "method (Page) First() $0", ""},
		"a generic field is gone":   {"; Next *Page[T]", "", "type Page[$0 any] struct, Next *Page[$0]", ""},
		"a constant has changed":    {"Limit = 5", "Limit = 6", "const Limit untyped int = 5", "const Limit untyped int = 6"},
		"an interface is closed":    {"interface { Get", "interface { mark(); Get", "type Store interface { Get }", "type Store interface { Get, unexported methods }"},
		"an interface has a method": {"interface { Get", "interface { Ping(); Get", "type Store interface { Get }", "method (Store) Ping()\ntype Store interface { Get, Ping }"},
		"no longer comparable":      {"version int", "versions []int", "type Account struct, comparable", ""},
		"a method is new":           {"type Plan string", "type Plan string\nfunc (Plan) Free() {}", "", "method (Plan) Free()"},
		"an internal type leaks":    {"version int }", "Lease lease }\ntype lease struct{ Held []int }", "type Account struct, comparable", "type Account struct, Lease meter/internal/account.lease\npkg meter/internal/account, type lease struct\npkg meter/internal/account, type lease struct, Held []int"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			change := func(text string) string { return strings.Replace(text, c.old, c.changed, 1) }
			broken, added := fixture(t, map[string]string{
				"meter/meter.go":                    change("package meter" + facade + functions),
				"meter/internal/account/account.go": change("package account" + strings.ReplaceAll(declarations, "Account", "Record")),
			}).Compare(released)
			text := func(lines []string) string { return strings.ReplaceAll(strings.Join(lines, "\n"), "pkg meter, ", "") }
			if diff := cmp.Diff([]string{c.broken, c.added}, []string{text(broken), text(added)}); diff != "" {
				t.Errorf("broken and added (-want +got):\n%s", diff)
			}
		})
	}
}
