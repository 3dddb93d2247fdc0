package catalog

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/internal/yamltree"
)

const defaultPaymentGrace = 10 * day

// Load reads and checks the catalog at path.
func Load(path string) (*Catalog, error) {
	data, err := readAtMost(path, yamltree.MaxBytes+1)
	if err != nil {
		return nil, fmt.Errorf("read catalog: %w", err)
	}
	return Parse(path, data)
}

// Parse checks a catalog. The error lists every mistake, one a line, as
// "name:line: what is wrong; how to mend it". Files that the catalog names are
// looked for in name's folder.
func Parse(name string, data []byte) (*Catalog, error) {
	root, mistakes := yamltree.Read(data)
	r := &reader{
		folder:     filepath.Dir(name),
		mistakes:   mistakes,
		upstreams:  declared[*Upstream]{noun: "upstream"},
		modules:    declared[string]{noun: "module"},
		meters:     declared[*Meter]{noun: "meter"},
		priceOwner: map[string]value{},
	}
	c := r.catalog(value{Node: root, reader: r, owner: "the catalog", line: 1})
	if len(r.mistakes) > 0 {
		return nil, report(name, r.mistakes)
	}
	return c, nil
}

// A reader holds what one section of a file needs to know of the others.
type reader struct {
	folder     string
	mistakes   []yamltree.Mistake
	upstreams  declared[*Upstream]
	modules    declared[string]
	meters     declared[*Meter]
	priceOwner map[string]value
}

func (r *reader) catalog(v value) *Catalog {
	top := v.fields("version", "upstreams", "modules", "meters", "routes", "plans", "lifecycle", "proxy")
	if version, ok := top.need("version", `start the file with "version: 1"`).text(); ok && version != "1" && version != "1.0" {
		r.mistakes = nil // another version's keys are not mistakes
		top.get("version").fail(`write "version: 1"`, "version %q is not supported by this version of Tollgate", version)
		return nil
	}
	// A section comes after those that it refers to.
	c := &Catalog{
		Upstreams: r.readUpstreams(top.get("upstreams")),
		Modules:   r.readModules(top.get("modules")),
		Meters:    r.readMeters(top.get("meters")),
		Routes:    r.readRoutes(top.get("routes")),
		Plans:     r.readPlans(top.get("plans")),
		Lifecycle: readLifecycle(top.get("lifecycle")),
		Proxy:     readProxy(top.get("proxy")),
	}
	collectWindows(c)
	return c
}

func readLifecycle(v value) Lifecycle {
	f := v.called("lifecycle").fields("payment_grace")
	return Lifecycle{PaymentGrace: f.get("payment_grace").durationOr(defaultPaymentGrace, 0)}
}

func report(name string, mistakes []yamltree.Mistake) error {
	slices.SortStableFunc(mistakes, func(a, b yamltree.Mistake) int { return cmp.Compare(a.Line, b.Line) })
	var lines []string
	seen := map[yamltree.Mistake]bool{}
	for _, m := range mistakes {
		if !seen[m] {
			seen[m] = true
			lines = append(lines, strings.ReplaceAll(fmt.Sprintf("%s:%d: %s; %s", name, m.Line, m.What, m.Mend), "\n", " "))
		}
	}
	return errors.New(strings.Join(lines, "\n"))
}

func readAtMost(path string, size int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(file, size))
	return data, errors.Join(err, file.Close())
}
