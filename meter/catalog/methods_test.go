package catalog_test

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

func TestAMistypedMethodIsRefused(t *testing.T) {
	parse := func(method string) error {
		_, err := catalog.Parse("t.yaml", []byte("version: 1\nupstreams: {api: {urls: [\"http://127.0.0.1:1\"]}}\nroutes: [{match: "+method+" /v1/, upstream: api}]"))
		return err
	}
	Fails(t, parse("PSOT"), "t.yaml:3:", `"PSOT"`, "POST")
	Check(t, parse("propfind"))
}
