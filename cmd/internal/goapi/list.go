package goapi

import (
	"fmt"
	"go/types"
	"maps"
	"slices"
	"strings"
)

// Compare returns the released lines that the module no longer keeps, and the
// lines that it has beyond them. With none released, those are its whole list.
func (m *Module) Compare(released []string) (broken, added []string) {
	l := &lister{Module: m, lines: map[string]bool{}, implied: map[string]bool{}}
	l.nameTypes(released)
	for object := range l.exported {
		l.listObject(object)
	}
	for i := 0; i < len(l.namings); i++ { // listing one can find another
		l.listType(l.namings[i])
	}
	for _, line := range released {
		if !l.lines[line] && !l.implied[line] {
			broken = append(broken, line)
		}
		delete(l.lines, line)
	}
	return broken, slices.Sorted(maps.Keys(l.lines))
}

type lister struct {
	*Module
	namings []naming
	within  *types.Package // whose names are being listed
	lines   map[string]bool
	implied map[string]bool // weaker promises, which follow from the lines
}

func (l *lister) exported(yield func(types.Object) bool) {
	for _, pkg := range l.packages {
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() && !yield(object) {
				return
			}
		}
	}
}

func (l *lister) add(to map[string]bool, format string, args ...any) {
	to["pkg "+l.short(l.within.Path())+", "+fmt.Sprintf(format, args...)] = true
}

func (l *lister) listObject(object types.Object) {
	l.within = object.Pkg()
	switch o := object.(type) {
	case *types.Const:
		l.add(l.lines, "const %s %s = %s", o.Name(), l.text(o.Type()), o.Val().ExactString())
	case *types.Var:
		l.add(l.lines, "var %s %s", o.Name(), l.text(o.Type()))
	case *types.Func:
		l.add(l.lines, "func %s%s", o.Name(), l.signature(o.Signature()))
	case *types.TypeName:
		if t := definedType(o); t == nil || l.nameOf(t) != o {
			l.add(l.lines, "type %s%s = %s", o.Name(), l.typeParams(typeParamsOf(o)), l.text(o.Type()))
		}
	}
}

func typeParamsOf(name *types.TypeName) *types.TypeParamList {
	return name.Type().(interface{ TypeParams() *types.TypeParamList }).TypeParams()
}

func (l *lister) listType(n naming) {
	l.within = n.name.Pkg()
	name := n.name.Name()
	head := "type " + name + l.typeParams(typeParamsOf(n.name))
	switch t := n.defined.Underlying().(type) {
	case *types.Interface:
		// All its methods are on one line too, so that one more breaks that line.
		l.add(l.lines, "%s interface { %s }", head, strings.Join(l.demands(t, (*types.Func).Name), ", "))
	case *types.Struct:
		l.add(l.lines, "%s struct", head)
		if types.Comparable(t) {
			l.add(l.lines, "%s struct, comparable", head)
		}
		l.listFields(head, n.defined)
	default:
		l.add(l.lines, "%s %s", head, l.text(t))
	}
	onValue := types.NewMethodSet(n.defined)
	for m := range onValue.Methods() {
		if m.Obj().Exported() {
			l.add(l.lines, "method (%s) %s", name, l.method(m))
			l.add(l.implied, "method (*%s) %s", name, l.method(m))
		}
	}
	for m := range types.NewMethodSet(types.NewPointer(n.defined)).Methods() {
		if m.Obj().Exported() && onValue.Lookup(nil, m.Obj().Name()) == nil {
			l.add(l.lines, "method (*%s) %s", name, l.method(m))
		}
	}
}

func (l *lister) method(m *types.Selection) string {
	return m.Obj().Name() + l.signature(m.Type().(*types.Signature))
}

// listFields tells a struct's own fields from promoted ones, which a literal cannot set.
func (l *lister) listFields(head string, t *types.Named) {
	for _, name := range fieldNames(t, map[*types.Struct]bool{}) {
		object, path, _ := types.LookupFieldOrMethod(t, true, nil, name)
		switch field, ok := object.(*types.Var); {
		case !ok: // it is ambiguous, or a method hides it
		case len(path) == 1:
			l.add(l.lines, "%s struct, %s", head, l.field(field))
			l.add(l.implied, "%s struct, promoted %s", head, l.field(field))
		default:
			l.add(l.lines, "%s struct, promoted %s", head, l.field(field))
		}
	}
}

// fieldNames are the exported ones of a struct and of all that it embeds.
func fieldNames(t types.Type, seen map[*types.Struct]bool) (names []string) {
	if pointer, ok := t.Underlying().(*types.Pointer); ok {
		t = pointer.Elem()
	}
	s, ok := t.Underlying().(*types.Struct)
	if !ok || seen[s] {
		return nil
	}
	seen[s] = true
	for field := range s.Fields() {
		if field.Exported() {
			names = append(names, field.Name())
		}
		if field.Embedded() {
			names = append(names, fieldNames(field.Type(), seen)...)
		}
	}
	return names
}
