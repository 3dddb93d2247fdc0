package goapi

import (
	"fmt"
	"go/types"
	"iter"
	"slices"
	"strings"
)

// A naming is the name under which a defined type is listed: its own, or an alias's.
type naming struct {
	defined *types.Named
	name    *types.TypeName
}

// definedType is the type that a name declares or stands for. It is nil for an
// alias that does more than rename, such as one for a map.
func definedType(name *types.TypeName) *types.Named {
	named, ok := types.Unalias(name.Type()).(*types.Named)
	alias, isAlias := name.Type().(*types.Alias)
	if !ok || !isAlias || alias.TypeParams().Len() == 0 {
		return named
	}
	if named.TypeArgs().Len() != alias.TypeParams().Len() {
		return nil
	}
	for i := range named.TypeArgs().Len() {
		if param, ok := named.TypeArgs().At(i).(*types.TypeParam); !ok || param.Index() != i {
			return nil
		}
	}
	return named.Origin()
}

// nameTypes gives each type one name: the released one, or else its own, or else
// that of the first alias through which alone a program can reach it.
func (l *lister) nameTypes(released []string) {
	wasDefined := map[string]bool{}
	for _, line := range released {
		pkg, rest, isType := strings.Cut(line, ", type ")
		if end := strings.IndexAny(rest, " ["); isType && !strings.Contains(rest, " = ") {
			wasDefined[pkg+"."+rest[:end]] = true
		}
	}
	for _, deserves := range []func(*types.TypeName, *types.Named) bool{
		func(name *types.TypeName, _ *types.Named) bool {
			return wasDefined["pkg "+l.short(name.Pkg().Path())+"."+name.Name()]
		},
		func(name *types.TypeName, _ *types.Named) bool { return !name.IsAlias() },
		func(_ *types.TypeName, t *types.Named) bool { return l.hidden(t) },
	} {
		for object := range l.exported {
			if name, ok := object.(*types.TypeName); ok {
				if t := definedType(name); t != nil && l.nameOf(t) == nil && deserves(name, t) {
					l.namings = append(l.namings, naming{t, name})
				}
			}
		}
	}
}

func (l *lister) nameOf(t *types.Named) *types.TypeName {
	for _, n := range l.namings {
		if n.defined.Obj() == t.Obj() && types.Identical(n.defined, t) {
			return n.name
		}
	}
	return nil
}

// hidden is true of a type of the module that a program cannot call by its own name.
func (l *lister) hidden(t *types.Named) bool {
	pkg := t.Obj().Pkg()
	return pkg != nil && l.has(pkg.Path()) && (!t.Obj().Exported() || !l.promises(pkg.Path()))
}

// text writes a type without what may change freely: aliases, and the names of parameters.
func (l *lister) text(t types.Type) string {
	switch t := types.Unalias(t).(type) {
	case *types.Basic:
		return types.Typ[t.Kind()].Name() // byte is uint8
	case *types.Named:
		return l.namedText(t)
	case *types.TypeParam:
		return fmt.Sprintf("$%d", t.Index())
	case *types.Pointer:
		return "*" + l.text(t.Elem())
	case *types.Slice:
		return "[]" + l.text(t.Elem())
	case *types.Array:
		return fmt.Sprintf("[%d]%s", t.Len(), l.text(t.Elem()))
	case *types.Map:
		return "map[" + l.text(t.Key()) + "]" + l.text(t.Elem())
	case *types.Chan:
		return map[types.ChanDir]string{types.SendRecv: "chan ", types.SendOnly: "chan<- ", types.RecvOnly: "<-chan "}[t.Dir()] + l.text(t.Elem())
	case *types.Signature:
		return "func" + l.signature(t)
	case *types.Struct:
		return "struct{" + join(t.Fields(), "; ", l.field) + "}"
	case *types.Union:
		return join(t.Terms(), " | ", func(term *types.Term) string {
			return map[bool]string{true: "~"}[term.Tilde()] + l.text(term.Type())
		})
	case *types.Interface:
		if t.Empty() {
			return "any"
		}
		return "interface{" + strings.Join(l.demands(t, func(m *types.Func) string { return m.Name() + l.signature(m.Signature()) }), "; ") + "}"
	default:
		panic(fmt.Sprintf("goapi: a type of the kind %T", t))
	}
}

func (l *lister) namedText(t *types.Named) string {
	name, args := l.nameOf(t), ""
	if name == nil && t.TypeArgs().Len() > 0 {
		name, args = l.nameOf(t.Origin()), "["+join(t.TypeArgs().Types(), ", ", l.text)+"]"
	}
	if name == nil {
		if name = t.Obj(); l.hidden(t) { // it has leaked, so its fields and methods are promises too
			l.namings = append(l.namings, naming{t.Origin(), name})
		}
	}
	if name.Pkg() == nil || name.Pkg() == l.within {
		return name.Name() + args
	}
	return l.short(name.Pkg().Path()) + "." + name.Name() + args
}

func (l *lister) field(f *types.Var) string {
	if f.Embedded() {
		return f.Name() + " embedded " + l.text(f.Type())
	}
	return f.Name() + " " + l.text(f.Type())
}

// demands are all that an interface asks of a type.
func (l *lister) demands(t *types.Interface, method func(*types.Func) string) (demands []string) {
	for m := range t.Methods() {
		if m.Exported() {
			demands = append(demands, method(m))
		} else {
			demands = append(demands, "unexported methods")
		}
	}
	for embedded := range t.EmbeddedTypes() {
		if methods, ok := embedded.Underlying().(*types.Interface); !ok || !methods.IsMethodSet() {
			demands = append(demands, l.text(embedded))
		}
	}
	slices.Sort(demands)
	return slices.Compact(demands)
}

func (l *lister) signature(s *types.Signature) string {
	typeOf := func(v *types.Var) string {
		if s.Variadic() && v == s.Params().At(s.Params().Len()-1) {
			return "..." + strings.TrimPrefix(l.text(v.Type()), "[]")
		}
		return l.text(v.Type())
	}
	text := l.typeParams(s.TypeParams()) + "(" + join(s.Params().Variables(), ", ", typeOf) + ")"
	switch results := join(s.Results().Variables(), ", ", typeOf); s.Results().Len() {
	case 0:
		return text
	case 1:
		return text + " " + results
	default:
		return text + " (" + results + ")"
	}
}

func (l *lister) typeParams(params *types.TypeParamList) string {
	if params.Len() == 0 {
		return ""
	}
	return "[" + join(params.TypeParams(), ", ", func(p *types.TypeParam) string { return l.text(p) + " " + l.text(p.Constraint()) }) + "]"
}

func join[T any](items iter.Seq[T], separator string, text func(T) string) string {
	var texts []string
	for item := range items {
		texts = append(texts, text(item))
	}
	return strings.Join(texts, separator)
}
