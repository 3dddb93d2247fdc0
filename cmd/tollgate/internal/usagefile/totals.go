package usagefile

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
)

const (
	maxWarnings     = 10
	maxSummedMeters = 1000
)

var totalsLabel = regexp.MustCompile(`(?i)(^|[\s(])((sub-?)?totals?|totale|totaal|(zwischen|gesamt)?summe|sum|summa|somme|gesamt|gesamtergebnis|итого|合計|合计|总计)($|[\s:)])`)

// sums are those that a totals row may state, with one figure for each of a row's amounts.
type sums struct {
	all, section []int64 // a section ends at a totals row
	byMeter      map[string][]int64
}

func (s *sums) add(meter string, quantities []int64) {
	s.all, s.section = plus(s.all, quantities), plus(s.section, quantities)
	if s.byMeter[meter] != nil || len(s.byMeter) < maxSummedMeters {
		s.byMeter[meter] = plus(s.byMeter[meter], quantities)
	}
}

func plus(sum, more []int64) []int64 {
	if sum == nil {
		return slices.Clone(more)
	}
	for i := range more {
		sum[i] += more[i]
	}
	return sum
}

// isTotals is asked only of a row that is no event, so an org may be named "total".
func (r *reader) isTotals(row *parsedRow) bool {
	org, meter, when := row.fields[fieldOrg], row.fields[fieldMeter], row.fields[fieldTime]
	if org != "" && !totalsLabel.MatchString(when) {
		// It may be an event whose time is wrong or missing.
		if dated := when != ""; (meter != "" && (dated || !r.addsUp(row))) || (dated && !slices.Contains(r.layout.required, fieldMeter)) {
			return false
		}
	}
	labels := []string{org, meter, when, row.fields[fieldID], row.label}
	if org == "" && when == "" {
		if r.addsUp(row) {
			return true
		}
		for _, value := range row.values {
			labels = append(labels, jsonText(value))
		}
	}
	return slices.ContainsFunc(labels, totalsLabel.MatchString)
}

// addsUp reports whether a row states at least one figure, and each is a sum of rows above it.
func (r *reader) addsUp(row *parsedRow) (stated bool) {
	for i, value := range row.amounts {
		if jsonText(value) == "" {
			continue
		}
		n, err := r.parseQuantity(fieldQuantity, value)
		candidates := [][]int64{r.sums.all, r.sums.section, r.sums.byMeter[row.fields[fieldMeter]]}
		if err != nil || !slices.ContainsFunc(candidates, func(sum []int64) bool { return sum != nil && sum[i] == n }) {
			return false
		}
		stated = true
	}
	return stated
}

// passTotals leaves a totals row out. One that differs is no reason to refuse
// the file, since rows may have been taken out on purpose.
func (r *reader) passTotals(row *parsedRow) {
	var stated string
	for _, value := range row.amounts {
		stated = cmp.Or(stated, jsonText(value))
	}
	if stated != "" && r.sums.all != nil && !r.addsUp(row) && len(r.summary.Warnings) < maxWarnings {
		r.summary.Warnings = append(r.summary.Warnings, fmt.Sprintf("line %d was left out as totals, but the rows above it do not add up to it", row.line))
	}
	r.summary.Totals++
	r.sums.section = nil
}
