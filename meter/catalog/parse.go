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
		folder:        filepath.Dir(name),
		mistakes:      mistakes,
		upstreams:     declared[*Upstream]{noun: "upstream"},
		modules:       declared[string]{noun: "module"},
		meters:        declared[*Meter]{noun: "meter"},
		plans:         declared[*Plan]{noun: "plan"},
		priceOwner:    map[string]value{},
		unsureQuotas:  map[*Plan]bool{},
		unsureModules: map[*Plan]bool{},
		unsureGroup:   map[*Plan]bool{},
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
	plans      declared[*Plan]
	priceOwner map[string]value
	firstHold  value // the first quota that holds work
	// A plan whose quotas, modules or group have a mistake may seem to lack one,
	// which is not a second mistake.
	unsureQuotas, unsureModules, unsureGroup map[*Plan]bool
}

func (r *reader) catalog(v value) *Catalog {
	top := v.fields(catalogKeys)
	if version, ok := top.need("version", `start the file with "version: 1"`).text(); ok && version != "1" && version != "1.0" {
		r.mistakes = nil // another version's keys are not mistakes
		top.get("version").fail(`write "version: 1"`, "version %q is not supported by this version of Tollgate", version)
		return nil
	}
	// A section comes after those that it refers to.
	c := &Catalog{
		Currency:  readCurrency(top.get("currency")),
		Codes:     readCodes(top.get("codes")),
		Roles:     readRoles(top.get("roles")),
		Proxy:     readProxy(top.get("proxy")),
		Upstreams: r.readUpstreams(top.get("upstreams")),
		Modules:   r.readModules(top.get("modules")),
		Meters:    r.readMeters(top.get("meters")),
	}
	c.Routes = r.readRoutes(top.get("routes"), c.Proxy.Shadow)
	c.Plans = r.readPlans(top.get("plans"))
	c.AddOns = r.readAddOns(top.get("add_ons"), c.Plans)
	c.Grants = r.readGrants(top.get("grants"), c.Plans)
	c.Lifecycle = r.readLifecycle(top.get("lifecycle"))
	c.Notices = r.readNotices(top.get("notices"))
	if r.firstHold.given() && c.Notices.Webhook == nil && len(r.mistakes) == 0 {
		r.firstHold.fail("add notices: {webhook: URL}", "over: hold releases work through a webhook, but the catalog has none")
	}
	collectWindows(c)
	return c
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
