package usagefile

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/gateway/quantity"
)

// amountNames suggest an amount, whatever is under them.
var amountNames = []string{fieldQuantity, "qty", "amount", "count", "units", "usage", "value"}

// quantities has one for each of a row's amounts.
func (r *reader) quantities(row *parsedRow) (all []int64, err error) {
	if r.layout.amounts == nil {
		if row.amounts[0] == nil {
			return []int64{1}, r.checkCountsAsOne(row)
		}
		n, err := r.parseQuantity(fieldQuantity, row.amounts[0])
		return []int64{n}, err
	}
	all, none := make([]int64, len(row.amounts)), true
	for i, value := range row.amounts {
		if jsonText(value) != "" {
			if all[i], err = r.parseQuantity(r.layout.amounts[i].name, value); err != nil {
				return nil, err
			}
			none = false
		}
	}
	if meter := row.fields[fieldMeter]; none && meter != "" {
		return nil, fmt.Errorf("it has the meter %.40q and none of the amounts; give it one, even 0, or import such rows by themselves", meter)
	}
	return all, nil
}

func (r *reader) parseQuantity(name string, value json.RawMessage) (int64, error) {
	n, err := quantity.Parse(value, r.mark)
	if errors.Is(err, quantity.ErrAmbiguous) {
		if n, err = quantity.Parse(value, r.markInFile()); errors.Is(err, quantity.ErrAmbiguous) {
			err = fmt.Errorf("%w; give the file's as --decimal point or --decimal comma", err)
		}
	}
	if err != nil {
		return 0, fmt.Errorf("the %s %.40q %w", name, jsonText(value), err)
	}
	return n, nil
}

// findMark reads the whole file for amounts that show its decimal mark.
func (r *reader) findMark() quantity.Mark {
	var evidence quantity.Evidence
	// The main reading meets any error again.
	_ = r.eachRow(func(row *parsedRow) error {
		for _, value := range row.amounts {
			evidence.Add(value)
		}
		return nil
	})
	return evidence.Mark()
}

// checkCountsAsOne refuses a row that has no quantity but may have an amount, until the user says which is meant.
func (r *reader) checkCountsAsOne(row *parsedRow) error {
	if r.CountRows {
		return nil
	}
	if name := r.layout.named[fieldQuantity]; name != "" {
		return fmt.Errorf("it has no %.80q; give it one, or add --count-rows if such rows count as 1", name)
	}
	unread := maps.Clone(row.values)
	delete(unread, "specversion")
	if object := row.fields[fieldMetadata]; object != "" {
		unread[row.metadataName] = json.RawMessage(object)
	}
	paths := quantity.Find(unread)
	for _, name := range slices.Sorted(maps.Keys(row.metadata)) {
		if len(paths) == 0 && slices.Contains(amountNames, plainName(name)) {
			paths = []string{name}
		}
	}
	if len(paths) == 0 {
		return nil
	}
	names, meter := make([]string, len(paths)), cmp.Or(row.fields[fieldMeter], r.Meter)
	likeliest, several := paths[0], ""
	for i, path := range paths {
		names[i] = fmt.Sprintf("%.80q", path)
		if last := plainName(path[strings.LastIndex(path, ".")+1:]); last == meter || slices.Contains(amountNames, last) {
			likeliest = path
		}
	}
	if len(paths) > 1 || plainName(likeliest) == meter {
		several = " (or --amount METER=NAME for each of several)"
	}
	return fmt.Errorf("it has %s and no quantity, so it would count as 1; name the amount, as in --column %.90q%s, or add --count-rows if 1 is meant",
		strings.Join(names, ", "), "quantity="+plainName(likeliest), several)
}
