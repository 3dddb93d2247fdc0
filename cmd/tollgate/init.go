package main

import (
	_ "embed"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"text/template"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// schemaFile is named in the first line of init.yaml.
const schemaFile = "tollgate.schema.json"

//go:embed init.yaml
var firstCatalog string

var nextSteps = template.Must(template.New("steps").Parse(`Start the gateway:

  {{.Program}} serve{{.ServeFlags}}

Then, in another terminal in this folder, make an org and a key, and call your API:

  {{.Program}} org put acme --plan free{{.RemoteFlags}}
  KEY=$({{.Program}} key create acme --quiet{{.RemoteFlags}})
  curl -i -H "Authorization: Bearer $KEY" http://127.0.0.1:{{.Port}}/

See what that cost, and what the next call would meet:

  {{.Program}} org show acme{{.RemoteFlags}}
  {{.Program}} explain acme GET /{{.RemoteFlags}}

The console is at http://127.0.0.1:{{.AdminPort}}. Sign in with the token in tollgate-data/admin-token.
`))

type initCommand struct {
	Upstream string `help:"Where your API listens, such as http://127.0.0.1:9000." required:"" placeholder:"URL"`
	Config   string `help:"The catalog to write. It must not exist." default:"tollgate.yaml"`
}

func (c *initCommand) Run() error {
	text := []byte(strings.Replace(firstCatalog, "$UPSTREAM", strconv.Quote(strings.TrimSpace(c.Upstream)), 1))
	cat, err := catalog.Parse("", text)
	if err != nil {
		_, mistake, _ := strings.Cut(err.Error(), ": ") // its line is in no file yet
		return fmt.Errorf("--upstream: %s", mistake)
	}
	if err := writeNew(c.Config, text); errors.Is(err, os.ErrExist) {
		return fmt.Errorf("%s exists, and is left as it is; edit it, or give another --config", c.Config)
	} else if err != nil {
		return err
	}
	switch schema := filepath.Join(filepath.Dir(c.Config), schemaFile); {
	case exists(schema):
		fmt.Printf("Wrote %s, and kept the %s that was there; tollgate schema prints this build's.\n\n", c.Config, schema)
	default:
		if err := writeNew(schema, catalog.Schema()); err != nil {
			return errors.Join(err, os.Remove(c.Config))
		}
		fmt.Printf("Wrote %s, and %s for your editor.\n\n", c.Config, schema)
	}
	return nextSteps.Execute(os.Stdout, c.steps(cat.Upstreams[0].URLs[0]))
}

type steps struct {
	Program, ServeFlags, RemoteFlags, Port, AdminPort string
}

// steps moves the gateway aside if the API has one of its ports.
func (c *initCommand) steps(api *url.URL) steps {
	s := steps{Program: shellWord(os.Args[0]), Port: "8080", AdminPort: "8081"}
	if c.Config != "tollgate.yaml" {
		s.ServeFlags = " --config " + shellWord(c.Config)
	}
	addr, _ := netip.ParseAddr(api.Hostname()) // a name is neither
	switch local := strings.EqualFold(api.Hostname(), "localhost") || addr.IsLoopback() || addr.IsUnspecified(); {
	case local && api.Port() == s.Port:
		s.Port, s.ServeFlags = "8090", s.ServeFlags+" --listen :8090"
	case local && api.Port() == s.AdminPort:
		s.AdminPort, s.ServeFlags, s.RemoteFlags = "8091", s.ServeFlags+" --admin-listen 127.0.0.1:8091", " --admin-url http://127.0.0.1:8091"
	}
	return s
}

var plainWord = regexp.MustCompile(`^[\w./:@+-]+$`)

func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// writeNew neither replaces a file nor leaves part of one.
func writeNew(path string, text []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	_, err = f.Write(text)
	if err := errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

type schemaCommand struct{}

func (schemaCommand) Run() error {
	_, err := os.Stdout.Write(catalog.Schema())
	return err
}
