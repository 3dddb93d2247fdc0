package control

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/danielgtaylor/huma/v2"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
)

const apiDescription = "Errors are RFC 9457 problems. Each error response lists its codes, for people in its description and for programs in x-codes. " +
	"Later versions may add calls, fields and codes, so pass over those that you do not know. " +
	"The HTML pages at / and under /console/ are not part of this API."

func (s *server) apiConfig() huma.Config {
	c := huma.DefaultConfig("Tollgate control API", cmp.Or(s.Version, "1"))
	c.OpenAPIPath, c.DocsPath, c.SchemasPath, c.CreateHooks = "", "", "", nil // no routes of its own, and no $schema in replies
	c.Info.Description = apiDescription
	c.Components.Schemas = newSchemas()
	c.Components.SecuritySchemes = map[string]*huma.SecurityScheme{"token": {Type: "http", Scheme: "bearer"}}
	c.Components.Parameters = map[string]*huma.Param{"Role": roleParameter()}
	c.Components.Responses = errorResponses(c.Components.Schemas)
	c.OnAddOperation = append(c.OnAddOperation, s.describe)
	return c
}

func (s *server) addSection(name string, adders ...func()) {
	s.section, s.api.OpenAPI().Tags = name, append(s.api.OpenAPI().Tags, &huma.Tag{Name: name})
	for _, add := range adders {
		add()
	}
}

func (s *server) addOpenAPIRoute() {
	text := sync.OnceValues(func() ([]byte, error) {
		letRepliesGrow(s.api.OpenAPI())
		text, err := json.MarshalIndent(s.api.OpenAPI(), "", "  ")
		return append(text, '\n'), err
	})
	register(s, operation{id: "get-openapi", pattern: "GET /openapi.json", summary: "Read this document", gives: formats{jsonType: anyObject}},
		func(context.Context, *struct{}) (*document, error) {
			body, err := text()
			return &document{jsonType, body}, err
		})
}

// describe adds what the framework cannot tell from a handler's types.
func (s *server) describe(_ *huma.OpenAPI, declared *huma.Operation) {
	op := s.operations[declared.Method+" "+declared.Path]
	if op.takes != nil {
		declared.RequestBody = &huma.RequestBody{Content: s.contentOf(op.takes)}
	}
	for _, header := range op.headers {
		header.describe(declared.Responses["200"])
	}
	delete(declared.Responses, "default")
	for _, status := range errorStatuses(op, declared) {
		declared.Responses[strconv.Itoa(status)] = &huma.Response{Ref: "#/components/responses/" + responseName(status)}
	}
}

func errorStatuses(op operation, declared *huma.Operation) []int {
	if isOpen(declared.Path) {
		if declared.Path == "/openapi.json" { // probes and metrics are never turned away
			return []int{http.StatusInternalServerError, http.StatusServiceUnavailable}
		}
		return nil
	}
	statuses := []int{http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, http.StatusInternalServerError, http.StatusServiceUnavailable}
	changes := declared.Method != http.MethodGet
	names := op.orgInBody || op.takes != nil || slices.ContainsFunc(declared.Parameters, func(p *huma.Param) bool { return p.In == "path" || p.Name == "org" })
	for status, possible := range map[int]bool{
		http.StatusPaymentRequired:       changes && names,
		http.StatusNotFound:              names,
		http.StatusRequestTimeout:        declared.RequestBody != nil,
		http.StatusConflict:              changes || op.stripe != withoutStripe,
		http.StatusRequestEntityTooLarge: declared.RequestBody != nil,
		http.StatusBadGateway:            op.stripe != withoutStripe,
	} {
		if possible {
			statuses = append(statuses, status)
		}
	}
	return statuses
}

func errorResponses(schemas huma.Registry) map[string]*huma.Response {
	content := map[string]*huma.MediaType{problem.MediaType: {Schema: schemas.Schema(reflect.TypeFor[problem.Problem](), true, "")}}
	responses := map[string]*huma.Response{}
	for status, codes := range problemCodes {
		var names, lines []string
		for _, c := range codes {
			names, lines = append(names, c.name), append(lines, "- `"+c.name+"`: "+c.when)
		}
		responses[responseName(status)] = &huma.Response{
			Description: http.StatusText(status) + ". The code is one of:\n\n" + strings.Join(lines, "\n"),
			Content:     content, Extensions: map[string]any{"x-codes": names},
		}
	}
	return responses
}

func responseName(status int) string { return strings.ReplaceAll(http.StatusText(status), " ", "") }

func (s *server) contentOf(bodies formats) map[string]*huma.MediaType {
	content := map[string]*huma.MediaType{}
	for mediaType, body := range bodies {
		content[mediaType] = &huma.MediaType{Schema: s.api.OpenAPI().Components.Schemas.Schema(body, true, "")}
	}
	return content
}
