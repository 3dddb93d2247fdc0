package clickhouse

import (
	"fmt"

	"github.com/tollgate-gw/tollgate/rollup"
)

// views are what people query, as docs/reference/usage.md describes them. A later schema
// may change the tables, but must keep these names and columns.
func views() []string {
	statements := []string{`CREATE VIEW IF NOT EXISTS usage_events AS
		SELECT time, micros, org, meter, quantity, route, key_id, status, request_id, metadata, metadata_keys, metadata_values
		FROM events FINAL`}
	names := map[rollup.Grain]string{rollup.Minute: "minute", rollup.Hour: "hour", rollup.Day: "day", rollup.Month: "month"}
	add := func(name string, measure rollup.Measure, columns string, grains ...rollup.Grain) {
		for _, grain := range grains {
			statements = append(statements, fmt.Sprintf(
				"CREATE VIEW IF NOT EXISTS %s_by_%s AS SELECT start, org, %s FROM rollups FINAL WHERE grain = %d AND measure = '%s'",
				name, names[grain], columns, grain, measure))
		}
	}
	const causes = "route, status, label AS cause, events AS requests"
	add("usage", rollup.Used, "meter, route, key_id, status, events, quantity, least AS min_quantity, most AS max_quantity",
		rollup.Minute, rollup.Hour, rollup.Day, rollup.Month)
	add("levels", rollup.Levels, "meter, least AS min_level, most AS max_level, latest AS level, sequence AS version", rollup.Minute, rollup.Day)
	add("refusals", rollup.Refusals, causes, rollup.Minute, rollup.Day)
	add("upstream_errors", rollup.UpstreamErrors, causes, rollup.Minute, rollup.Day)
	add("latency", rollup.Latency, "route, status, toFloat64OrZero(label) AS milliseconds, events AS requests", rollup.Minute, rollup.Day)
	return statements
}
