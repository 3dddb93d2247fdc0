package gateway_test

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

const openAPICopy = "../docs/openapi.json"

var refresh = flag.Bool("refresh", false, "write "+openAPICopy+" again")

func TestOpenAPICopyLosesNothingAndIsCurrent(t *testing.T) {
	served := startSite(t, setup{catalog: plans}).admin("GET /openapi.json", "").is(200).body
	kept, err := os.ReadFile(openAPICopy)
	if !*refresh || !errors.Is(err, fs.ErrNotExist) {
		Check(t, err)
		if lost := lostPromises(t, string(kept), served); len(lost) > 0 {
			t.Fatalf("clients rely on these, which are gone or changed:\n%s", strings.Join(lost, "\n"))
		}
	}
	if *refresh {
		Check(t, os.WriteFile(openAPICopy, []byte(served), 0o644))
	} else if string(kept) != served {
		t.Fatal("docs/openapi.json is out of date; run make schemas")
	}
}

func TestABreakingChangeToTheAPIIsNoticed(t *testing.T) {
	kept := string(Must(os.ReadFile(openAPICopy))(t))
	for _, change := range []struct{ from, to, lost string }{
		{`"/v1/orgs/{org}/keys"`, `"/v1/orgs/{org}/secrets"`, "POST /v1/orgs/{org}/keys is create-key"},
		{`"last4"`, `"last_four"`, "GET /v1/tokens 200 application/json .items[].last4 is always there"},
		{`"leave_group"`, `"leaves_group"`, "PUT /v1/orgs/{org} body application/json .leave_group is optional"},
		{`"group_by"`, `"by"`, "GET /v1/usage query group_by is optional"},
		{`"p99"`, `"p999"`, `GET /v1/usage query aggregate can be "p99"`},
		{`"integer"`, `"string"`, `POST /v1/check body application/json .quantity can be integer`},
		{`"unknown_org"`, `"no_org"`, "GET /v1/orgs/{org} 404 has the code unknown_org"},
	} {
		Contains(t, strings.Join(lostPromises(t, kept, strings.ReplaceAll(kept, change.from, change.to)), "\n"), change.lost)
	}
	grown := strings.ReplaceAll(kept, `"last4": {`, `"first4": {"type": "string"}, "last4": {`)
	Equal(t, "lost by an addition", lostPromises(t, kept, grown), nil)
}

func TestOpenAPIHasTheRoutesThatAreServedAndNoOthers(t *testing.T) {
	s := startSite(t, setup{catalog: plans})
	document := newReferee(t, s.admin("GET /openapi.json", "").is(200).body)
	parameter, snakeCase := regexp.MustCompile(`\{\w+\}`), regexp.MustCompile(`^[a-z0-9_/{}.]+$`)
	// A framework or an import would add these unasked.
	unasked := []string{"/openapi.yaml", "/openapi-3.0.json", "/docs", "/schemas/Org.json", "/debug/vars"}
	for _, path := range slices.Concat(slices.Collect(maps.Keys(document.Paths)), unasked) {
		Equal(t, path+" is in snake case", snakeCase.MatchString(path) || document.Paths[path] == nil, true)
		for _, method := range []string{http.MethodGet, http.MethodPut, http.MethodPost, http.MethodPatch, http.MethodDelete} {
			// The unknown parameter stops a call before it does anything.
			call := method + " " + parameter.ReplaceAllString(path, "x") + "?unknown=1"
			_, documented := document.routes.Handler(s.request(s.control, call, ""))
			a := s.admin(call, "")
			Equal(t, method+" "+path+" is served", a.status != 404 || decode[struct{ Code string }](a).Code != "no_route", documented != "")
		}
	}
}

// openAPI is as much of the document as the tests read.
type openAPI struct {
	Paths      map[string]map[string]apiCall
	Components struct {
		Schemas    map[string]*apiSchema
		Responses  map[string]apiBody
		Parameters map[string]apiParameter
	}
}

type apiCall struct {
	OperationID string
	Parameters  []apiParameter
	RequestBody apiBody
	Responses   map[string]apiBody
}

type apiParameter struct {
	Ref      string `json:"$ref"`
	Name, In string
	Required bool
	Schema   *apiSchema
}

type apiBody struct {
	Ref     string   `json:"$ref"`
	Codes   []string `json:"x-codes"`
	Headers map[string]struct{}
	Content map[string]struct{ Schema *apiSchema }
}

type apiSchema struct {
	Ref                  string `json:"$ref"`
	Type                 json.RawMessage
	Enum                 []json.RawMessage
	Required             []string
	Items                *apiSchema
	Properties           map[string]*apiSchema
	AdditionalProperties json.RawMessage
}

func readOpenAPI(t *testing.T, text string) *openAPI {
	var document openAPI
	Check(t, json.Unmarshal([]byte(text), &document))
	return &document
}

func component[T any](all map[string]T, ref string, inline T) T {
	if ref == "" {
		return inline
	}
	return all[ref[strings.LastIndex(ref, "/")+1:]]
}

func lostPromises(t *testing.T, before, after string) (lost []string) {
	kept := promisesOf(t, after)
	for promise := range promisesOf(t, before) {
		if !kept[promise] {
			lost = append(lost, promise)
		}
	}
	slices.Sort(lost)
	return lost
}

// promisesOf has a line for each thing in a document that a client may rely on.
func promisesOf(t *testing.T, text string) map[string]bool {
	p := promises{t, readOpenAPI(t, text), map[string]bool{}}
	for path, calls := range p.Paths {
		for method, call := range calls {
			p.addCall(strings.ToUpper(method)+" "+path, call)
		}
	}
	return p.lines
}

type promises struct {
	t *testing.T
	*openAPI
	lines map[string]bool
}

func (p promises) add(format string, args ...any) { p.lines[fmt.Sprintf(format, args...)] = true }

func (p promises) addCall(name string, call apiCall) {
	p.add("%s is %s", name, call.OperationID)
	for _, parameter := range call.Parameters {
		parameter = component(p.Components.Parameters, parameter.Ref, parameter)
		at := name + " " + parameter.In + " " + parameter.Name
		if p.addSchema(at, parameter.Schema, true); !parameter.Required {
			p.add("%s is optional", at)
		}
	}
	p.addBody(name+" body", call.RequestBody, true)
	for status, response := range call.Responses {
		p.addBody(name+" "+status, component(p.Components.Responses, response.Ref, response), false)
	}
}

func (p promises) addBody(at string, body apiBody, sent bool) {
	p.add("%s", at)
	for _, code := range body.Codes {
		p.add("%s has the code %s", at, code)
	}
	for header := range body.Headers {
		p.add("%s has the header %s", at, header)
	}
	for mediaType, content := range body.Content {
		p.addSchema(at+" "+mediaType+" ", content.Schema, sent)
	}
}

var typeName = regexp.MustCompile(`\w+`)

// addSchema promises that a field which is sent stays optional, and that one which is received stays there.
func (p promises) addSchema(at string, s *apiSchema, sent bool) {
	if s == nil {
		return
	}
	s = component(p.Components.Schemas, s.Ref, s)
	p.add("%s exists", at)
	for _, name := range typeName.FindAll(s.Type, -1) {
		p.add("%s can be %s", at, name)
	}
	for _, value := range s.Enum {
		p.add("%s can be %s", at, value)
	}
	for name, field := range s.Properties {
		p.addSchema(at+"."+name, field, sent)
		if required := slices.Contains(s.Required, name); sent && !required {
			p.add("%s.%s is optional", at, name)
		} else if !sent && required {
			p.add("%s.%s is always there", at, name)
		}
	}
	p.addSchema(at+"[]", s.Items, sent)
	if strings.HasPrefix(string(s.AdditionalProperties), "{") {
		var values apiSchema
		Check(p.t, json.Unmarshal(s.AdditionalProperties, &values))
		p.addSchema(at+".*", &values, sent)
	}
}
