// Package browser drives a headless Chromium for tests, by keyboard. It is apart
// from testbed so that only the tests of pages have to build its driver.
package browser

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/tollgate-gw/tollgate/bench/testbed"
)

const (
	patience = 5 * time.Minute
	maxTabs  = 200 // presses of Tab in search of one control
)

// A Browser is one window, with cookies of its own.
type Browser struct {
	t   testing.TB
	ctx context.Context
}

// Start runs the Chromium on the PATH, or the one that TOLLGATE_TEST_CHROMIUM names, until the test ends.
func Start(t testing.TB) *Browser {
	t.Helper()
	path := os.Getenv("TOLLGATE_TEST_CHROMIUM")
	if path == "" {
		path = testbed.Must(testbed.Find("chromium"))(t)
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.StartTimeout(time.Minute),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("hide-scrollbars", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), // it can reach nothing but loopback
		chromedp.Flag("no-sandbox", os.Geteuid() == 0))                             // as root it does not start otherwise
	ctx, stopClock := context.WithTimeout(context.Background(), patience)
	ctx, stopProcess := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeWindow := chromedp.NewContext(ctx)
	t.Cleanup(func() { closeWindow(); stopProcess(); stopClock() })
	b := &Browser{t, ctx}
	b.emulate(wide)
	testbed.Must(chromedp.Call(ctx, emulation.SetFocusEmulationEnabled, emulation.SetFocusEmulationEnabledParams{Enabled: true}))(t)
	return b
}

func (b *Browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	testbed.Check(b.t, chromedp.Do(b.ctx, steps...))
}

// Eval runs a script of the test's own, which no content policy stops.
func Eval[T any](b *Browser, script string) T {
	b.t.Helper()
	return testbed.Must(chromedp.Run(b.ctx, chromedp.Evaluate[T](script)))(b.t)
}

// Open loads a page.
func (b *Browser) Open(url string) {
	b.t.Helper()
	b.do(chromedp.Navigate(url))
}

// Text is what the first element that matches a selector says, with single spaces.
func (b *Browser) Text(selector string) string {
	b.t.Helper()
	return strings.Join(strings.Fields(Eval[string](b, fmt.Sprintf(`document.querySelector(%q)?.innerText ?? ""`, selector))), " ")
}

// Shows ends the test unless an element says every one of parts.
func (b *Browser) Shows(selector string, parts ...string) {
	b.t.Helper()
	if b.Text(selector) == "" {
		b.t.Fatalf("there is no %s in:\n%s", selector, b.Text("body"))
	}
	testbed.Contains(b.t, b.Text(selector), parts...)
}

// Await waits until a page that loads by itself says something.
func (b *Browser) Await(text string) {
	b.t.Helper()
	testbed.Eventually(b.t, "the page says "+text, func() bool {
		said, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](`document.readyState == "complete" ? document.body.innerText : ""`))
		return err == nil && strings.Contains(said, text) // a script fails while the page is being replaced
	})
}

// tabTo presses Tab until the focus is on a control, which has to show that it has it.
// The keys start from the control before it, since each press is a round trip.
func (b *Browser) tabTo(name string) {
	b.t.Helper()
	const named = `const named = e => [e.innerText, e.title, e.name, e.ariaLabel].includes(%q);`
	Eval[bool](b, fmt.Sprintf(`{`+named+`
		const all = [...document.querySelectorAll("a[href], button, input, select")].filter(e => e.checkVisibility());
		all[all.findIndex(named) - 1]?.focus(); true}`, name))
	for range maxTabs {
		if Eval[bool](b, fmt.Sprintf(`{`+named+`named(document.activeElement) && document.activeElement != document.body}`, name)) {
			if Eval[string](b, `getComputedStyle(document.activeElement).outlineStyle`) == "none" {
				b.t.Fatalf("%q does not show that it has the focus", name)
			}
			return
		}
		b.do(chromedp.KeyEvent(kb.Tab))
	}
	b.t.Fatalf("the keyboard cannot reach %q in:\n%s", name, b.Text("body"))
}

// Press follows the link or button with this text or title, and waits for the next page.
func (b *Browser) Press(name string) {
	b.t.Helper()
	b.tabTo(name)
	b.Enter()
}

// Enter presses that key, and waits for the next page.
func (b *Browser) Enter() {
	b.t.Helper()
	testbed.Must(chromedp.RunResponse(b.ctx, chromedp.KeyEvent(kb.Enter)))(b.t)
}

// Type replaces what the field with this name holds, or picks the option that starts so.
func (b *Browser) Type(name, text string) {
	b.t.Helper()
	b.tabTo(name)
	Eval[bool](b, `document.activeElement.select?.(); true`)
	b.do(chromedp.KeyEvent(text))
}

type screen struct {
	name          string
	width, height int64
	scheme        string
}

var (
	wide    = screen{"wide-light", 1280, 800, "light"}
	screens = []screen{{"phone-dark", 360, 740, "dark"}, {"phone-light", 360, 740, "light"}, {"wide-dark", 1280, 800, "dark"}, wide}
)

func (b *Browser) emulate(s screen) {
	b.t.Helper()
	b.do(chromedp.EmulateViewport(s.width, s.height))
	testbed.Must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: s.scheme}},
	}))(b.t)
}

// flaws lists what makes a page hard to use, or shows that text was taken for markup.
const flaws = `{
	const found = [], all = selector => [...document.querySelectorAll(selector)];
	const shade = colour => colour.match(/[\d.]+/g).slice(0, 3).reduce((sum, n) => sum + Number(n), 0);
	if (document.documentElement.scrollWidth > innerWidth) found.push("it scrolls sideways");
	if (all("h1").length != 1) found.push("it needs one h1");
	if (matchMedia("(prefers-color-scheme: dark)").matches != shade(getComputedStyle(document.body).color) > 384) found.push("its text does not follow the colour scheme");
	for (const e of all("script, [style], [onerror], main img:not([alt])")) found.push("unexpected " + e.outerHTML);
	for (const e of all("input:not([type=hidden]), select")) if (!e.labels.length && !e.ariaLabel) found.push("no label for " + e.name);
	for (const e of all("a, button")) if (!e.textContent.trim() || e.tabIndex < 0) found.push("no name or no focus for " + e.outerHTML);
	for (const e of all(".card > .red.ink")) found.push("a part has failed: " + e.innerText);
	found.join("\n")
}`

// Inspect checks the page wide and phone-sized, light and dark. If
// TOLLGATE_TEST_SCREENSHOTS names a directory, it keeps a picture of each there.
func (b *Browser) Inspect(name string) {
	b.t.Helper()
	dir := os.Getenv("TOLLGATE_TEST_SCREENSHOTS")
	for _, s := range screens {
		b.emulate(s)
		if dir != "" {
			picture := testbed.Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100)))(b.t)
			testbed.Check(b.t, os.WriteFile(filepath.Join(dir, name+"-"+s.name+".png"), picture, 0o600))
		}
		if found := Eval[string](b, flaws); found != "" {
			b.t.Errorf("%s, %s: %s", name, s.name, found)
		}
	}
}
