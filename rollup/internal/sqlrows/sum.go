package sqlrows

import (
	"fmt"
	"strings"

	"github.com/tollgate-gw/tollgate/rollup"
)

// A Dialect is the parts of a sum that the engines spell differently. Each is
// a format for fmt.
type Dialect struct {
	Text        string // an integer column as text
	Integer     string // a number as a signed 64-bit integer
	Divide      string // two integers, rounding down
	StatusClass string
	Metadata    string // the value of the key that is bound to its ?
	Latest      string // of the second column, where the first and then the second is highest
}

// A Source is where a ledger has the rows of a query's grain and ranges.
type Source struct {
	From, Where string
	Second      string // a row's Unix second
}

// Sum writes the query whose rows [Sums] reads.
func (d Dialect) Sum(q rollup.SumQuery, source Source) (sql string, args []any) {
	sql, args = d.everySum(q, source)
	return fmt.Sprintf("%s LIMIT %d", sql, q.MaxRows), args
}

// Groups writes the queries as one, sorted by group, whose rows [EachSum] reads.
func (d Dialect) Groups(queries []rollup.SumQuery, sourceOf func(rollup.SumQuery) Source) (sql string, args []any) {
	parts := make([]string, len(queries))
	for i, q := range queries {
		part, more := d.everySum(q, sourceOf(q))
		parts[i], args = part, append(args, more...)
	}
	return "SELECT * FROM (" + strings.Join(parts, " UNION ALL ") + ") ORDER BY part0", args
}

func (d Dialect) everySum(q rollup.SumQuery, source Source) (sql string, args []any) {
	column := func(dimension rollup.Dimension) string {
		if key, ok := dimension.MetadataKey(); ok {
			args = append(args, key)
			return d.Metadata
		}
		return map[rollup.Dimension]string{
			rollup.ByNothing: "''", rollup.ByOrg: "org", rollup.ByMeter: "meter", rollup.ByRoute: "route", rollup.ByKey: "key_id",
			rollup.ByStatus: fmt.Sprintf(d.Text, "status"), rollup.ByStatusClass: d.StatusClass, rollup.ByCause: "label",
		}[dimension]
	}
	step := fmt.Sprintf(d.Divide, fmt.Sprintf("(%s - (%d))", source.Second, q.Origin), q.Step)
	columns, keys := []string{fmt.Sprintf(d.Integer, step) + " AS step"}, []string{"step"}
	for i, dimension := range []rollup.Dimension{q.GroupBy, q.SplitBy} {
		name := fmt.Sprint("part", i)
		if columns = append(columns, column(dimension)+" AS "+name); dimension != rollup.ByNothing {
			keys = append(keys, name)
		}
	}

	events, least, most, latest, sequence := "sum(events)", "least", "most", "latest", "sequence"
	if q.Grain == rollup.Raw {
		events, least, most, latest, sequence = "count(*)", "quantity", "quantity", "quantity", "micros"
	}
	columns = append(columns, fmt.Sprintf(d.Integer, events), "sum(quantity)", "min("+least+")", "max("+most+")")
	if q.Latest {
		columns = append(columns, fmt.Sprintf(d.Latest, sequence, latest), "max("+sequence+")")
	}

	where := source.Where
	if q.Grain != rollup.Raw {
		where += fmt.Sprintf(" AND grain = %d AND measure = ?", q.Grain)
		args = append(args, string(q.Measure))
	}
	for _, f := range q.Filters {
		where += " AND " + column(f.Dimension) + " IN (?" + strings.Repeat(", ?", len(f.Values)-1) + ")"
		for _, value := range f.Values {
			args = append(args, value)
		}
	}
	return fmt.Sprintf("SELECT %s FROM %s WHERE %s GROUP BY %s", strings.Join(columns, ", "), source.From, where, strings.Join(keys, ", ")), args
}

// Sums reads the answer to [Dialect.Sum].
func Sums(q rollup.SumQuery, rows Rows) (sums []rollup.Sum, err error) {
	err = EachSum(q, rows, func(s rollup.Sum) error {
		sums = append(sums, s)
		return nil
	})
	return sums, err
}

// EachSum yields the rows of an answer, and stops at the first error.
func EachSum(q rollup.SumQuery, rows Rows, yield func(rollup.Sum) error) error {
	var s rollup.Sum
	var step int64
	columns := []any{&step, &s.Group, &s.Split, &s.Events, &s.Quantity, &s.Min, &s.Max}
	if q.Latest {
		columns = append(columns, &s.Latest, &s.Sequence)
	}
	return Each(rows, func() error {
		if err := rows.Scan(columns...); err != nil {
			return err
		}
		s.Start = q.Origin + step*q.Step
		return yield(s)
	})
}
