package control

import (
	"path"
	"reflect"
	"strings"

	"github.com/danielgtaylor/huma/v2"
)

// newSchemas puts a type's package before its name when another type has that
// name, where the framework would panic.
func newSchemas() huma.Registry {
	owners := map[string]reflect.Type{}
	return huma.NewMapRegistry("#/components/schemas/", func(t reflect.Type, hint string) string {
		name := huma.DefaultSchemaNamer(t, hint)
		for t.Kind() == reflect.Pointer {
			t = t.Elem()
		}
		switch owner, taken := owners[name]; {
		case t.Kind() != reflect.Struct:
		case !taken:
			owners[name] = t
		case owner != t:
			pkg := path.Base(t.PkgPath())
			return strings.ToUpper(pkg[:1]) + pkg[1:] + name
		}
		return name
	})
}
