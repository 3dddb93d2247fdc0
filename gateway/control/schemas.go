package control

import (
	"cmp"
	"maps"
	"path"
	"reflect"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	records "github.com/tollgate-gw/tollgate/billing/finance"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/gateway/internal/shadow"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// clearerNames are for types whose Go names lean on their packages', since generated clients have none.
var clearerNames = map[reflect.Type]string{
	reflect.TypeFor[records.Event]():        "StripeEvent",
	reflect.TypeFor[page[records.Event]]():  "PageStripeEvent",
	reflect.TypeFor[follow.Problem]():       "StripeProblem",
	reflect.TypeFor[page[follow.Problem]](): "PageStripeProblem",
	reflect.TypeFor[shadow.Tally]():         "ShadowTally",
	reflect.TypeFor[page[shadow.Tally]]():   "PageShadowTally",
	reflect.TypeFor[meter.OrgStatus]():      "Entitlements",
	reflect.TypeFor[ingestOutcome]():        "Ingested",
	reflect.TypeFor[rawEventPage]():         "PageRawEvent",
}

// newSchemas puts a type's package before its name when another type has that
// name, where the framework would panic.
func newSchemas() huma.Registry {
	owners := map[string]reflect.Type{}
	schemas := huma.NewMapRegistry("#/components/schemas/", func(t reflect.Type, hint string) string {
		for t.Kind() == reflect.Pointer {
			t = t.Elem()
		}
		name := cmp.Or(clearerNames[t], huma.DefaultSchemaNamer(t, hint))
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
	schemas.RegisterTypeAlias(reflect.TypeFor[catalog.PlanValue](), reflect.TypeFor[scalar]())
	return schemas
}

// scalar stands for JSON that is neither a list nor an object.
type scalar string

func (scalar) Schema(huma.Registry) *huma.Schema {
	return &huma.Schema{OneOf: []*huma.Schema{{Type: huma.TypeString}, {Type: huma.TypeNumber}, {Type: huma.TypeBoolean}}}
}

// letRepliesGrow allows other fields in every schema that no request uses, or a
// strict client would break on the first field that a later version adds.
func letRepliesGrow(spec *huma.OpenAPI) {
	schemas, requested := spec.Components.Schemas, map[*huma.Schema]bool{}
	var mark func(*huma.Schema)
	mark = func(s *huma.Schema) {
		if s == nil || requested[s] {
			return
		}
		requested[s] = true
		values, _ := s.AdditionalProperties.(*huma.Schema)
		for _, part := range append(slices.Collect(maps.Values(s.Properties)), s.Items, values, schemas.SchemaFromRef(s.Ref)) {
			mark(part)
		}
	}
	for _, item := range spec.Paths {
		for _, op := range []*huma.Operation{item.Put, item.Post, item.Patch} {
			if op != nil && op.RequestBody != nil {
				for _, body := range op.RequestBody.Content {
					mark(body.Schema)
				}
			}
		}
	}
	for _, s := range schemas.Map() {
		if !requested[s] {
			s.AdditionalProperties = nil
		}
	}
}
