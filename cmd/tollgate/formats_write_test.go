package main

import (
	"archive/zip"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
)

var (
	addSamples = flag.String("add-samples", "", "write samples to a new folder of this name in testdata/formats")
	samplesBy  = flag.String("samples-by", ".", "the cmd/tollgate folder of the build that writes them")
)

// A sampleWriter plays the samples' story on a build with the drills' clock.
type sampleWriter struct {
	*process
	binary, clockFile string
	keys              map[string]string // by org
}

func writeSamples(t *testing.T, dir string) {
	Check(t, os.Mkdir(dir, 0o750))
	binary := filepath.Join(t.TempDir(), "tollgate")
	build := exec.CommandContext(t.Context(), "go", "build", "-tags", "drills", "-o", binary, ".")
	build.Dir, build.Stderr = *samplesBy, os.Stderr
	Check(t, build.Run())
	write := func(name string, content []byte) { Check(t, os.WriteFile(filepath.Join(dir, name), content, 0o600)) }

	w := playSampleStory(t, embedded, binary)
	w.zipDataDir(filepath.Join(dir, "embedded.zip"))
	keys := map[mode]map[string]string{embedded: w.keys}
	w.start() // to ship the journal by the story's clock
	Check(t, w.Stop())
	w.command("backup", filepath.Join(dir, "backup"))

	w = playSampleStory(t, fleet, binary)
	w.zipDataDir(filepath.Join(dir, "fleet.zip"))
	keys[fleet] = w.keys
	write("redis.json", dumpRedis(t, w.redis))
	write("clickhouse.json", dumpClickHouse(t, w.clickHouse))
	write("keys.json", append(Must(json.MarshalIndent(keys, "", "\t"))(t), '\n'))
}

// playSampleStory leaves a node that was killed with open leases and unshipped events.
func playSampleStory(t *testing.T, m mode, binary string) *sampleWriter {
	d := newSampleDeployment(t, m)
	w := &sampleWriter{process: d.prepare("--journal-limit", "1MiB"), binary: binary, clockFile: filepath.Join(t.TempDir(), "clock"), keys: map[string]string{}}
	w.setClock(firstSampleDay)
	w.start()
	for _, o := range sampleOrgs {
		ask[struct{}](w.process, "PUT /v1/orgs/"+o.name, fmt.Sprintf(`{"plan": %q, "stripe_customer": "cus_%s"}`, o.plan, o.name))
		w.keys[o.name] = ask[struct{ Key string }](w.process, "POST /v1/orgs/"+o.name+"/keys", "{}").Key
		for _, call := range o.setUp {
			w.forOrg(o.name, call)
		}
		w.use(o.name, o.firstDay)
	}

	w.setClock(secondSampleDay)
	for _, o := range sampleOrgs {
		for _, call := range o.later {
			w.forOrg(o.name, call)
		}
		w.use(o.name, o.secondDay)
	}
	Equal(t, "pending", ask[billing.Round](w.process, "POST /v1/billing/report", "").UnitsPending, 0)
	for _, o := range sampleOrgs {
		Equal(t, o.name+"'s units in Stripe", d.stripe.Total("cus_"+o.name, "api_overage"), o.reported)
	}

	for _, o := range sampleOrgs {
		w.use(o.name, lastSampleCalls)
	}
	w.Kill()
	var journal struct {
		OpenLeases int `json:"open_leases"`
		Segments   []struct {
			UnshippedEvents int `json:"unshipped_events"`
		}
	}
	Check(t, json.Unmarshal(w.command("journal", "inspect", "--json"), &journal))
	unshipped := 0
	for _, s := range journal.Segments {
		unshipped += s.UnshippedEvents
	}
	Equal(t, "events that only the journal has; if the node shipped some, try again", unshipped, lastSampleCalls*len(sampleOrgs))
	Equal(t, "every org has an open lease", journal.OpenLeases >= len(sampleOrgs), true)
	return w
}

func (w *sampleWriter) start() {
	t := w.t
	w.Process = Must(Start(Command{
		Args: append([]string{w.binary}, w.args()...), Dir: t.TempDir(), Addr: w.listen, Env: w.env(),
	}))(t)
	t.Cleanup(w.Kill)
	w.awaitLog("msg=serving")
}

func (w *sampleWriter) env() []string {
	return []string{"TOLLGATE_ADMIN_TOKEN=" + w.token, "STRIPE_SECRET_KEY=" + testStripeKey, "DRILL_SEGMENT_SIZE=0", "DRILL_CLOCK_FILE=" + w.clockFile}
}

func (w *sampleWriter) command(args ...string) []byte {
	command := exec.CommandContext(w.t.Context(), w.binary, append(args, "--data-dir", w.dataDir)...)
	command.Env, command.Stderr = w.env(), os.Stderr
	return Must(command.Output())(w.t)
}

func (w *sampleWriter) setClock(to time.Time) {
	Check(w.t, os.WriteFile(w.clockFile+".draft", []byte(time.Until(to).String()), 0o600))
	Check(w.t, os.Rename(w.clockFile+".draft", w.clockFile))
}

func (w *sampleWriter) use(org string, calls int) {
	w.t.Helper()
	Equal(w.t, org+"'s calls that passed", w.calls(calls, w.keys[org])[200], calls)
}

func (w *sampleWriter) zipDataDir(path string) {
	file := Must(os.Create(path))(w.t)
	packed := zip.NewWriter(file)
	Check(w.t, packed.AddFS(os.DirFS(w.dataDir)))
	Check(w.t, packed.Close())
	Check(w.t, file.Close())
}
