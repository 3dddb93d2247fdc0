package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const (
	checkTimeout = 10 * time.Second // of one server
	renewWithin  = 14 * oneDay
)

// A doctorCommand has serve's flags, so that it sees what that node would.
type doctorCommand struct {
	serveCommand
	output
}

func (c *doctorCommand) Help() string {
	return "Give it the flags and variables of tollgate serve. It changes nothing, the node may be running, and it exits with 1 if a check fails."
}

type verdict string

const (
	sound   verdict = "ok"
	warning verdict = "warning" // a node would serve, at a risk
	failure verdict = "failed"
)

// A finding's Detail says what is so, and after a semicolon how to mend it.
type finding struct {
	Check  string  `json:"check"`
	Status verdict `json:"status"`
	Detail string  `json:"detail"`
}

// An exam collects the findings of one check.
type exam struct {
	check    string
	findings []finding
}

func (e *exam) note(status verdict, format string, args ...any) {
	e.findings = append(e.findings, finding{e.check, status, fmt.Sprintf(format, args...)})
}

// failed notes each line of an error. The mend is for a line that has none.
func (e *exam) failed(err error, mend string) bool {
	for _, line := range errorLines(err) {
		e.note(failure, "%v", mended(errors.New(line), mend))
	}
	return err != nil
}

// A doctor leaves out the checks that need what could not be read.
type doctor struct {
	flags   *serveCommand
	catalog *catalog.Catalog // nil if it has mistakes
	secrets *secrets         // nil if they cannot be read
	now     time.Time
}

func (c *doctorCommand) Run(ctx context.Context, now clock) error {
	findings := (&doctor{flags: &c.serveCommand, now: now()}).examine(ctx)
	t, count := table{}, map[verdict]int{}
	for _, f := range findings {
		t = append(t, []string{string(f.Status), f.Check, f.Detail})
		count[f.Status]++
	}
	summary := fmt.Sprintf("Failed: %d, warnings: %d.", count[failure], count[warning])
	if err := show(c.output, findings, t, table{{summary}}); err != nil || count[failure] == 0 {
		return err
	}
	return exitCode(1)
}

func (d *doctor) examine(ctx context.Context) []finding {
	read := slices.Concat(d.readCatalog(), d.readSecrets())
	checks := []struct {
		name string
		run  func(context.Context, *exam)
	}{
		{"notices", d.checkNotices}, {"certificate", d.checkCertificate}, {"data-dir", d.checkDataDir}, {"journal", d.checkJournal},
		{"sqlite", d.checkSQLite}, {"redis", d.checkRedis}, {"clickhouse", d.checkClickHouse}, {"installation", d.checkInstallation},
		{"upstreams", d.checkUpstreams}, {"stripe", d.checkStripe},
		{"node", d.checkNode},
	}
	exams := make([]exam, len(checks))
	var running sync.WaitGroup
	for i, check := range checks {
		exams[i].check = check.name
		running.Go(func() { check.run(ctx, &exams[i]) })
	}
	running.Wait()
	for _, e := range exams {
		read = append(read, e.findings...)
	}
	return read
}

func (d *doctor) readCatalog() []finding {
	e := exam{check: "catalog"}
	cat, err := catalog.Load(d.flags.Config)
	if e.failed(err, "mend the file, or give another --config") {
		e.note(warning, "upstreams, notices and prices were not checked; mend the catalog, or write one with tollgate init")
		return e.findings
	}
	d.catalog = cat
	e.note(sound, "%s is valid", d.flags.Config)
	return e.findings
}

func (d *doctor) readSecrets() []finding {
	e := exam{check: "secrets"}
	s, err := readSecrets()
	if e.failed(err, "name a file that has the secret, and that this user can read") {
		e.note(warning, "notices and Stripe were not checked; mend the secret first")
		return e.findings
	}
	if d.secrets = &s; s.adminToken == "" && d.flags.fleet() {
		e.note(warning, "an admin token in a data directory opens that node alone; set the same TOLLGATE_ADMIN_TOKEN on every node of a fleet")
	}
	return e.findings
}

func (d *doctor) checkNotices(_ context.Context, e *exam) {
	if d.catalog != nil && d.secrets != nil {
		e.failed(d.flags.noticeConfig(*d.secrets).Check(d.catalog), "see tollgate help serve")
	}
}

func (d *doctor) checkCertificate(_ context.Context, e *exam) {
	pair, err := (&certificate{certFile: d.flags.TLSCert, keyFile: d.flags.TLSKey}).read()
	if e.failed(err, "check both files, and who may read them") || pair == nil {
		return
	}
	const mend = "renew it, and send the node SIGHUP"
	switch end := pair.Leaf.NotAfter; {
	case end.Before(d.now):
		e.note(failure, "%s expired at %s; %s", d.flags.TLSCert, timeCell(&end), mend)
	case end.Before(d.now.Add(renewWithin)):
		e.note(warning, "%s expires at %s; %s", d.flags.TLSCert, timeCell(&end), mend)
	default:
		e.note(sound, "%s lasts until %s", d.flags.TLSCert, timeCell(&end))
	}
}
