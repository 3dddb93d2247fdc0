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
