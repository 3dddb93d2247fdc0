package gateway_test

import (
	"fmt"
	"io"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// A referee holds replies to the OpenAPI document. Every site serves the same one.
type referee struct {
	*openAPI
	routes   *http.ServeMux
	compiler *jsonschema.Compiler // keeps what it has compiled
}

var sharedReferee struct {
	sync.Mutex
	*referee
}

// matchesOpenAPI is asked of every reply that a test gets from the control listener.
func (s *site) matchesOpenAPI(r *http.Request, a answer) error {
	if path := r.URL.Path; "http://"+r.URL.Host != s.control || path == "/" || strings.HasPrefix(path, "/console") {
		return nil
	}
	sharedReferee.Lock()
	defer sharedReferee.Unlock()
	if sharedReferee.referee == nil {
		response, err := httpClient.Do(s.request(s.control, "GET /openapi.json", ""))
		Check(s.t, err)
		defer response.Body.Close()
		sharedReferee.referee = newReferee(s.t, string(Must(io.ReadAll(response.Body))(s.t)))
	}
	if err := sharedReferee.judge(r, a, slices.Collect(maps.Values(s.engine.Catalog().Codes))); err != nil {
		return fmt.Errorf("the reply %d to %s %s is not as /openapi.json says: %w\n%.2000s", a.status, r.Method, r.URL.Path, err, a.body)
	}
	return nil
}

func newReferee(t *testing.T, text string) *referee {
	ref := &referee{readOpenAPI(t, text), http.NewServeMux(), jsonschema.NewCompiler()}
	for path, calls := range ref.Paths {
		for method := range calls {
			ref.routes.Handle(strings.ToUpper(method)+" "+path, http.NotFoundHandler())
		}
	}
	// Clients must allow for fields to come, but today's replies have only today's.
	tree := Must(jsonschema.UnmarshalJSON(strings.NewReader(text)))(t)
	for name, schema := range tree.(map[string]any)["components"].(map[string]any)["schemas"].(map[string]any) {
		if ref.Components.Schemas[name].AdditionalProperties == nil {
			schema.(map[string]any)["additionalProperties"] = false
		}
	}
	ref.compiler.AssertFormat()
	Check(t, ref.compiler.AddResource("openapi.json", tree))
	return ref
}

func (ref *referee) judge(r *http.Request, a answer, renamedCodes []string) error {
	_, pattern := ref.routes.Handler(r)
	method, path, known := strings.Cut(pattern, " ")
	method, status := strings.ToLower(method), strconv.Itoa(a.status)
	response, listed := ref.Paths[path][method].Responses[status]
	switch {
	case !known && (a.status == http.StatusUnauthorized || a.status == http.StatusNotFound):
		response.Ref = "#/components/responses/" + strings.ReplaceAll(http.StatusText(a.status), " ", "")
	case !listed:
		return fmt.Errorf("%q has no such status", pattern)
	}
	pointer := response.Ref
	if pointer == "" {
		pointer = "#/paths/" + pointerStep(path) + "/" + method + "/responses/" + status
	}
	response = component(ref.Components.Responses, response.Ref, response)
	mediaType, _, _ := mime.ParseMediaType(a.header.Get("Content-Type"))
	switch _, listed := response.Content[mediaType]; {
	case len(response.Content) == 0 && a.body == "":
		return nil
	case !listed:
		return fmt.Errorf("it has no media type %q", mediaType)
	case !strings.HasSuffix(mediaType, "json"):
		return nil
	}
	if response.Codes != nil {
		if code := decode[struct{ Code string }](a).Code; !slices.Contains(response.Codes, code) && !slices.Contains(renamedCodes, code) {
			return fmt.Errorf("it has no code %q", code)
		}
	}
	schema := Must(ref.compiler.Compile("openapi.json" + pointer + "/content/" + pointerStep(mediaType) + "/schema"))(a.t)
	return schema.Validate(Must(jsonschema.UnmarshalJSON(strings.NewReader(a.body)))(a.t))
}

func pointerStep(key string) string { return url.PathEscape(strings.ReplaceAll(key, "/", "~1")) }

func TestAReplyThatStraysFromOpenAPIIsNoticed(t *testing.T) {
	s := newSite(t, "starter", ok)
	found, missing := s.admin("GET /v1/orgs/acme", "").is(200), s.admin("GET /v1/orgs/nobody", "").is(404)
	edited := func(a answer, from, to string) answer {
		a.body = strings.Replace(a.body, from, to, 1)
		return a
	}
	for says, stray := range map[string]answer{
		"missing property 'plan'": edited(found, `"plan":"starter",`, ""),
		"'colour' not allowed":    edited(found, `{`, `{"colour":"red",`),
		"got number, want string": edited(found, `"starter"`, "7"),
		"not valid date-time":     edited(found, "T00:00:00Z", ""),
		`no code "no_org"`:        edited(missing, "unknown_org", "no_org"),
		"no such status":          {t, http.StatusTeapot, missing.header, missing.body},
		"no media type":           {t, http.StatusNotFound, found.header, missing.body},
	} {
		Fails(t, s.matchesOpenAPI(s.request(s.control, "GET /v1/orgs/acme", ""), stray), says)
	}
}
