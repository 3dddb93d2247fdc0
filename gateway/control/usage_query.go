package control

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

type usageInput struct {
	Org       string   `query:"org" maxLength:"128" doc:"All orgs by default."`
	Meter     string   `query:"meter" maxLength:"64" doc:"All meters by default; the reply's mixed_meters then says if there were several."`
	Route     string   `query:"route" maxLength:"1024" doc:"A route's match, as the catalog has it."`
	Key       string   `query:"key" maxLength:"64" doc:"A key's id."`
	Status    string   `query:"status" pattern:"^[1-5]([0-9]{2}|xx)$" patternDescription:"like 404 or 4xx"`
	Cause     string   `query:"cause" maxLength:"64" doc:"Of refusals or upstream errors."`
	Metadata  []string `query:"metadata,explode" maxItems:"8" doc:"KEY:VALUE, for a key that the meter declares. Events must match every one."`
	From      string   `query:"from" doc:"Inclusive: an RFC 3339 time, or a date in tz. By default the start of the month."`
	To        string   `query:"to" doc:"Exclusive. By default the end of the current month."`
	Window    string   `query:"window" enum:"minute,hour,day,week,month" doc:"One row for the whole range by default."`
	Zone      string   `query:"tz" default:"UTC" maxLength:"64" doc:"An IANA time zone, for dates and windows."`
	GroupBy   string   `query:"group_by" maxLength:"80" doc:"org, meter, route, key, status, status_class, cause or metadata.KEY."`
	Top       int      `query:"top" minimum:"1" maximum:"1000" doc:"Only this many groups: the largest over the whole range, largest first."`
	Measure   string   `query:"measure" enum:"usage,level,refusals,upstream_errors,latency" doc:"By default usage, or a gauge's level."`
	Aggregate string   `query:"aggregate" enum:"sum,count,avg,min,max,latest,distinct,p50,p90,p95,p99" doc:"By default sum; max of a level, p95 of latency."`
	Of        string   `query:"of" maxLength:"80" doc:"What is aggregated in place of the quantity: metadata.KEY, or for distinct anything that group_by takes."`
	Format    string   `query:"format" enum:"json,csv" default:"json"`
}

func (in *usageInput) query(cat *catalog.Catalog, now time.Time) (q rollup.UsageQuery, err error) {
	q = rollup.UsageQuery{
		Org: in.Org, Meter: in.Meter, Window: rollup.Window(in.Window), GroupBy: rollup.Dimension(in.GroupBy), Top: in.Top,
		Aggregate: rollup.Aggregate(in.Aggregate), Of: rollup.Dimension(in.Of),
	}
	if q.Measure, err = in.measure(cat); err != nil {
		return q, err
	}
	if q.Filters, err = in.filters(); err != nil {
		return q, err
	}
	if q.Range, q.Zone, err = parseRange(in.From, in.To, in.Zone, now); err != nil {
		return q, err
	}
	return q, checkDeclared(cat, &q)
}

func (in *usageInput) measure(cat *catalog.Catalog) (rollup.Measure, error) {
	asked, m := rollup.Measure(in.Measure), cat.Meter(in.Meter)
	switch {
	case m != nil && m.Kind == catalog.Gauge:
		return cmp.Or(asked, rollup.Levels), nil
	case m != nil && asked == rollup.Levels:
		return "", badField("measure", in.Meter+" is a counter, and only a gauge has a level")
	}
	return cmp.Or(asked, rollup.Used), nil
}

func (in *usageInput) filters() (filters []rollup.Filter, err error) {
	status := rollup.ByStatus
	if strings.HasSuffix(in.Status, "xx") {
		status = rollup.ByStatusClass
	}
	for _, f := range []rollup.Filter{
		{Dimension: rollup.ByRoute, Values: []string{in.Route}}, {Dimension: rollup.ByKey, Values: []string{in.Key}},
		{Dimension: status, Values: []string{in.Status}}, {Dimension: rollup.ByCause, Values: []string{in.Cause}},
	} {
		if f.Values[0] != "" {
			filters = append(filters, f)
		}
	}
	for _, pair := range in.Metadata {
		key, value, ok := strings.Cut(pair, ":")
		if !ok || len(pair) > maxMetadataBytes {
			return nil, badField("metadata", fmt.Sprintf("%.64q is not KEY:VALUE in at most %d bytes; write one like model:large", pair, maxMetadataBytes))
		}
		filters = append(filters, rollup.Filter{Dimension: rollup.ByMetadata(key), Values: []string{value}})
	}
	return filters, nil
}

// checkDeclared keeps a misspelt metadata key from reading as one that no event has.
func checkDeclared(cat *catalog.Catalog, q *rollup.UsageQuery) error {
	var declared []string
	for _, m := range cat.Meters {
		if q.Meter == "" || q.Meter == m.Name {
			declared = append(declared, m.Metadata...)
		}
	}
	for _, d := range q.Dimensions() {
		if key, ok := d.MetadataKey(); ok && !slices.Contains(declared, key) {
			return badField("metadata", fmt.Sprintf("the catalog does not list %.64q under the metadata of %s; %s",
				key, cmp.Or(q.Meter, "any meter"), catalog.Suggest(key, declared)))
		}
	}
	return nil
}
