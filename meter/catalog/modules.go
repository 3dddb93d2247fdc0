package catalog

import (
	"slices"

	"github.com/tollgate-gw/tollgate/meter/internal/yamltree"
)

func (r *reader) readModules(v value) []string {
	names, ok := v.distinct("module")
	r.modules.partial = !ok
	for _, name := range names {
		r.modules.add(name, name.Text, name.Text)
		// "modules: a, b" is one bad name, and a and b are not further mistakes.
		r.modules.partial = r.modules.partial || !validName.MatchString(name.Text)
	}
	return slices.Clone(r.modules.names)
}

// readModuleList returns the declared modules that v lists, and whether those
// are all that it lists.
func (r *reader) readModuleList(v value) (modules []string, ok bool) {
	items, ok := v.distinct("module")
	for _, item := range items {
		if module, found := r.modules.read(item); found {
			modules = append(modules, module)
		}
	}
	return modules, ok && len(modules) == len(items)
}

// replacesDefault reports whether v is given in place of a default list. A key
// with no value could mean the default or none, so it is a mistake.
func (v value) replacesDefault() bool {
	if v.is(yamltree.Null) {
		v.fail("write a list, or remove the key for the default", "%s has no value", v)
		return false
	}
	return v.given()
}

// distinct returns the items of a list of names, each once, and whether all of
// it could be read.
func (v value) distinct(noun string) (names []value, ok bool) {
	if v.is(yamltree.Mapping) || v.is(yamltree.Broken) {
		return nil, v.shaped(yamltree.List, "write a list, such as [a, b]")
	}
	ok = true
	lines := map[string]int{}
	for _, item := range v.items() {
		name, readable := item.text()
		if first, repeated := lines[name]; repeated {
			item.fail("remove one", "%s lists %s twice, first on line %d", v.owner, named(noun, name), first)
		} else if readable {
			lines[name] = item.line
			names = append(names, item)
		}
		ok = ok && readable
	}
	return names, ok
}
