package main

import (
	"io"
	"net/http"
	"net/http/cookiejar"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// The guide's own curl lines are sent, each held to the status that it promises.
func TestTheDemoDoesWhatItsGuideSays(t *testing.T) {
	listen, _, err := FreeAddr()
	Check(t, err)
	scratch := t.TempDir()
	p := Must(Start(Command{
		Args: []string{Must(os.Executable())(t), "demo", "--listen", listen, "--admin-listen", "127.0.0.1:0"},
		Env:  []string{asTollgate + "=1", "TMPDIR=" + scratch}, Dir: t.TempDir(), Addr: listen,
	}))(t)
	defer p.Kill()
	Within(t, 3*time.Minute, "the guide is printed", func() bool { return strings.Contains(p.Output(), "/v1/orgs/initech\n") })

	line := regexp.MustCompile(`# (\d*).*\ncurl (?:-i )?(?:-X (\w+) )?-H 'Authorization: Bearer (\w+)' (?:-d '(.*)' )?'?(http://127\.0\.0\.1:[^'\n]+)`)
	var promised, bodies string
	for _, step := range line.FindAllStringSubmatch(p.Output(), -1) {
		want, method, bearer, body, url := step[1], step[2], step[3], step[4], step[5]
		if method == "" && body != "" {
			method = "POST"
		}
		status, text, err := fetch(method, url, bearer, body)
		Check(t, err)
		if promised += want + " "; want == "" {
			want = "200"
		}
		Equal(t, url, strconv.Itoa(status), want)
		bodies += text
	}
	Equal(t, "steps", promised, "200 403 429    ")
	Contains(t, bodies, "Hello, acme", `"group":"initech","value":5}`, `"status":"sent"`)

	var pages string
	browser := &http.Client{Jar: Must(cookiejar.New(nil))(t)}
	for _, link := range regexp.MustCompile(`\n  (http\S+)`).FindAllStringSubmatch(p.Output(), -1) {
		response, err := browser.Do(Must(http.NewRequestWithContext(t.Context(), http.MethodGet, link[1], http.NoBody))(t))
		Check(t, err)
		pages += string(Must(io.ReadAll(response.Body))(t))
		Check(t, response.Body.Close())
	}
	Contains(t, pages, "MRR", "Invoices")

	Check(t, p.Stop())
	Equal(t, "files left", len(Must(os.ReadDir(scratch))(t)), 0)
}
