package main

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const checkout = "../../"

func pages(t *testing.T) []string {
	return slices.Concat([]string{checkout + "README.md"},
		Must(filepath.Glob(checkout+"docs/*.md"))(t), Must(filepath.Glob(checkout+"docs/reference/*.md"))(t))
}

func fenced(t *testing.T, page, language string) (blocks []string) {
	for _, found := range regexp.MustCompile("(?ms)^```"+language+"\n(.*?)^```$").FindAllStringSubmatch(string(Must(os.ReadFile(page))(t)), -1) {
		blocks = append(blocks, found[1])
	}
	return blocks
}

// A shell runs the page's lines as they are, but for the ports.
func TestTheGettingStartedCommandsWork(t *testing.T) {
	t.Parallel()
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.Error(w, "hello, "+r.Header.Get("X-Tollgate-Org")+" on "+r.Header.Get("X-Tollgate-Plan"), http.StatusOK)
	}))
	defer api.Close()
	dir, bin, p := t.TempDir(), t.TempDir(), (&deployment{t: t}).prepare()
	Check(t, os.Symlink(Must(os.Executable())(t), filepath.Join(bin, "tollgate")))
	env := []string{
		asTollgate + "=1", "GORACE=atexit_sleep_ms=0", "no_proxy=*", "PATH=" + bin + ":" + os.Getenv("PATH"),
		"TOLLGATE_LISTEN=" + p.listen, "TOLLGATE_ADMIN_LISTEN=" + p.admin, "TOLLGATE_ADMIN_URL=http://" + p.admin,
	}
	ports := strings.NewReplacer("http://127.0.0.1:9000", api.URL, "127.0.0.1:8080", p.listen, "127.0.0.1:8081", p.admin)
	blocks := fenced(t, checkout+"docs/getting-started.md", "sh")

	firstTerminal := strings.Replace(ports.Replace(blocks[0]), "tollgate serve", "exec tollgate serve", 1)
	p.Process = Must(Start(Command{Args: []string{"sh", "-ec", firstTerminal}, Env: env, Dir: dir, Addr: p.listen}))(t)
	defer p.Kill()
	p.awaitLog("msg=serving")

	shell := exec.CommandContext(t.Context(), "sh", "-ec", ports.Replace(strings.Join(blocks[1:], "")))
	shell.Dir, shell.Env = dir, append(os.Environ(), env...)
	said, err := shell.CombinedOutput()
	Contains(t, string(said), "hello, acme on free", "RateLimit: ", `"total":1`, "429 Too Many Requests", `"code":"quota_exceeded"`)
	Equal(t, "calls that reached the API", strings.Count(string(said), "hello"), 1)
	Check(t, err)
}

// excerptsAssume declares the names that the pages' excerpts use.
const excerptsAssume = `version: 1
upstreams: {api: {urls: ["http://127.0.0.1:9000"]}}
meters: {api_requests: {kind: counter}, calls: {kind: counter}, posts: {kind: counter}, seats: {kind: gauge}, storage_mb: {kind: gauge}, projects: {kind: gauge}}
`

// What an excerpt with no plans of its own is sold with.
const excerptsPlans = `plans: {growth: {quotas: {posts: {limit: 1, per: month}, seats: {limit: 1}, projects: {limit: 1}}}}`

func TestEveryCatalogInTheDocsIsValid(t *testing.T) {
	catalogs := 0
	for _, page := range pages(t) {
		for _, block := range fenced(t, page, "yaml") {
			text := []byte(block)
			if !strings.Contains(block, "version: 1\n") {
				text = overlaid(t, excerptsAssume, excerptsPlans, block)
			}
			if _, err := catalog.Parse(page, text); err != nil {
				t.Errorf("%v, in:\n%s", err, text)
			}
			catalogs++
		}
	}
	if catalogs < 20 {
		t.Errorf("found only %d catalogs", catalogs)
	}
}

// overlaid gives each top-level key its last value, but adds up the meters.
func overlaid(t *testing.T, layers ...string) []byte {
	whole, meters := map[string]yaml.RawMessage{}, map[string]yaml.RawMessage{}
	for _, layer := range layers {
		var keys, declared map[string]yaml.RawMessage
		Check(t, yaml.Unmarshal([]byte(layer), &keys))
		Check(t, yaml.Unmarshal(keys["meters"], &declared))
		maps.Copy(whole, keys)
		maps.Copy(meters, declared)
	}
	whole["meters"] = Must(yaml.Marshal(meters))(t)
	return Must(yaml.Marshal(whole))(t)
}

func TestEveryLinkInTheDocsLeadsSomewhere(t *testing.T) {
	link, heading, notInAnchor := regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`), regexp.MustCompile(`(?m)^#+ (.*)$`), regexp.MustCompile(`[^\w -]`)
	linked := map[string]bool{checkout + "README.md": true}
	for _, page := range pages(t) {
		prose := regexp.MustCompile("(?s)```.*?```").ReplaceAllString(string(Must(os.ReadFile(page))(t)), "")
		for _, found := range link.FindAllStringSubmatch(prose, -1) {
			target, anchor := page, found[2]
			if found[1] != "" {
				target = filepath.Join(filepath.Dir(page), found[1])
				linked[target] = linked[target] || filepath.Base(page) == "README.md"
			}
			if !exists(target) || anchor != "" && !slices.ContainsFunc(heading.FindAllStringSubmatch(string(Must(os.ReadFile(target))(t)), -1), func(h []string) bool {
				return strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-") == anchor
			}) {
				t.Errorf("%s links to %s#%s, which is not there", page, found[1], anchor)
			}
		}
	}
	for _, page := range pages(t) {
		Equal(t, "the README lists "+page, linked[page], true)
	}
}
