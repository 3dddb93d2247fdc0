package main

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A shell runs the printed lines as they are, but for the ports.
func TestWhatInitSaysToRunPutsTheGatewayBeforeAnAPI(t *testing.T) {
	t.Parallel()
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.Error(w, "hello, "+r.Header.Get("X-Tollgate-Org"), http.StatusOK)
	}))
	defer api.Close()
	dir, p := t.TempDir(), (&deployment{t: t}).prepare()
	config := filepath.Join(dir, "it's mine.yaml")
	code, output := run(t, nil, "init", "--upstream", api.URL+"/", "--config", config)
	Equal(t, output, code, 0)
	Contains(t, string(Must(os.ReadFile(config))(t)), "# yaml-language-server: $schema="+schemaFile+"\n")
	_, schema := run(t, nil, "schema")
	Equal(t, "the schema", string(Must(os.ReadFile(filepath.Join(dir, schemaFile)))(t)), schema)
	Contains(t, schema, `"upstreams"`)

	lines := regexp.MustCompile(`(?m)^  .*$`).FindAllString(strings.ReplaceAll(output, "127.0.0.1:8080", p.listen), -1)
	env := []string{asTollgate + "=1", "GORACE=atexit_sleep_ms=0", "no_proxy=*", "TOLLGATE_LISTEN=" + p.listen, "TOLLGATE_ADMIN_LISTEN=" + p.admin, "TOLLGATE_ADMIN_URL=http://" + p.admin}
	p.Process = Must(Start(Command{Args: []string{"sh", "-c", "exec " + lines[0]}, Env: env, Dir: dir, Addr: p.listen}))(t)
	defer p.Kill()
	p.awaitLog("msg=serving")

	shell := exec.CommandContext(t.Context(), "sh", "-ec", strings.Join(lines[1:], "\n"))
	shell.Dir, shell.Env = dir, append(os.Environ(), env...)
	said, err := shell.CombinedOutput()
	Contains(t, squeezed(string(said)), "200 OK", "hello, acme", "api_requests month", "of 1000 left", "Outcome forwarded Cost 1 api_requests")
	Check(t, err)
}

func TestInitOverwritesNothingAndLeavesNothingAfterAMistake(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	config, schema := filepath.Join(dir, "tollgate.yaml"), filepath.Join(dir, schemaFile)
	for upstream, says := range map[string]string{
		"localhost:9000": "http://HOST:PORT", "http://127.0.0.1:9000/v1": "has a path", "http://me:hunter2@127.0.0.1": "password", "http://a\"]}\nb": "not an http",
	} {
		code, output := run(t, nil, "init", "--upstream", upstream, "--config", config)
		Equal(t, output, code == 1 && strings.HasPrefix(output, "tollgate: --upstream: ") && !strings.Contains(output, "hunter2"), true)
		Contains(t, output, says)
	}
	Equal(t, "files", len(Must(os.ReadDir(dir))(t)), 0)

	Check(t, os.WriteFile(schema, []byte("mine"), 0o600))
	_, output := run(t, nil, "init", "--upstream", "http://127.0.0.1:1", "--config", config)
	Contains(t, output, "kept the")
	code, output := run(t, nil, "init", "--upstream", "http://127.0.0.1:2", "--config", config)
	Equal(t, output, code, 1)
	Equal(t, "the schema", string(Must(os.ReadFile(schema))(t)), "mine")
	text := string(Must(os.ReadFile(config))(t))
	Contains(t, text, "127.0.0.1:1")
	Equal(t, "routes, with those in comments", len(Must(catalog.Parse(config, []byte(strings.ReplaceAll(text, "# - ", "- "))))(t).Routes), 3)
}

func TestInitMovesTheGatewayOffThePortOfTheAPI(t *testing.T) {
	for api, want := range map[string]string{
		"localhost:8080": " --listen :8090", "[::1]:8081": " --admin-listen 127.0.0.1:8091", "api.test:8080": "", "127.0.0.1:9000": "",
	} {
		Equal(t, api, (&initCommand{Config: "tollgate.yaml"}).steps(&url.URL{Host: api}).ServeFlags, want)
	}
}
