package usagefile

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// The fields of an event. Any other is metadata.
const (
	fieldOrg      = "org"
	fieldMeter    = "meter"
	fieldTime     = "time"
	fieldQuantity = "quantity"
	fieldID       = "id"
	fieldSource   = "source"
	fieldMetadata = "metadata" // a JSON object
)

// usualNames are each field's. One that can mean something else counts only
// where those before it are missing.
var usualNames = map[string][]string{
	fieldOrg: {fieldOrg, "subject", "org_id"}, fieldMeter: {fieldMeter, "type"}, fieldTime: {fieldTime, "timestamp", "date"},
	fieldQuantity: {fieldQuantity, "qty"}, fieldID: {fieldID, "event_id"}, fieldSource: {fieldSource}, fieldMetadata: {fieldMetadata, "data"},
}

// An amountColumn holds the usage of one meter.
type amountColumn struct {
	meter, name string
	idSuffix    string // tells its event from the others of a row that has an id
}

// A layout says where a file's rows have what.
type layout struct {
	named    map[string]string // the column of each field for which the user gave one
	amounts  []amountColumn
	required []string        // the fields that nothing else stands in for
	found    map[string]bool // for each name that the user gave, whether a row has had it
}

func newLayout(o *Options) (*layout, error) {
	l := &layout{named: map[string]string{}, found: map[string]bool{}, required: []string{fieldOrg, fieldMeter, fieldTime}}
	for _, flag := range o.Columns {
		field, name, _ := strings.Cut(flag, "=")
		switch field, name = plainName(field), plainName(name); {
		case usualNames[field] == nil || name == "":
			return nil, fmt.Errorf("--column %s: write FIELD=NAME, where FIELD is one of %s", flag, strings.Join(slices.Sorted(maps.Keys(usualNames)), ", "))
		case l.named[field] != "":
			return nil, fmt.Errorf("--column: %s is given twice; for several amounts in a row, give --amount METER=NAME for each", field)
		default:
			l.named[field], l.found[name] = name, false
		}
	}
	for _, flag := range o.Amounts {
		if err := l.addAmount(flag); err != nil {
			return nil, err
		}
	}
	if l.amounts != nil && (l.named[fieldMeter] != "" || l.named[fieldQuantity] != "" || o.Meter != "" || o.CountRows) {
		return nil, errors.New("--amount gives both meter and quantity; leave out --meter, --count-rows, and --column for those two")
	}
	l.required = slices.DeleteFunc(l.required, func(field string) bool {
		return (field == fieldOrg && o.Org != "") || (field == fieldMeter && (o.Meter != "" || l.amounts != nil))
	})
	return l, nil
}

func (l *layout) addAmount(flag string) error {
	meter, name, split := strings.Cut(flag, "=")
	if !split {
		name = meter
	}
	a, ofMeter := amountColumn{meter: trim(meter), name: plainName(name)}, 1
	if a.meter == "" || a.name == "" {
		return fmt.Errorf("--amount %s: write METER=NAME, or just METER if the column has its name", flag)
	}
	for _, earlier := range l.amounts {
		if earlier.meter == a.meter && earlier.name == a.name {
			return fmt.Errorf("--amount %s is given twice, and would count twice", flag)
		} else if earlier.meter == a.meter {
			ofMeter++
		}
	}
	if a.idSuffix = ":" + a.meter; ofMeter > 1 {
		a.idSuffix += fmt.Sprint(":", ofMeter)
	}
	l.amounts, l.found[a.name] = append(l.amounts, a), false
	return nil
}

// missingFrom lists the columns that a header lacks.
func (l *layout) missingFrom(names []string) (missing []string) {
	for _, field := range l.required {
		if l.named[field] == "" && !slices.ContainsFunc(usualNames[field], func(name string) bool { return slices.Contains(names, name) }) {
			missing = append(missing, field)
		}
	}
	for _, path := range slices.Sorted(maps.Keys(l.found)) {
		if !slices.ContainsFunc(names, func(name string) bool { return name == path || strings.HasPrefix(path, name+".") }) {
			missing = append(missing, path)
		}
	}
	return missing
}

// checkFound keeps a misspelt name from passing for one that rows just leave out.
func (l *layout) checkFound() error {
	for _, name := range slices.Sorted(maps.Keys(l.found)) {
		if !l.found[name] {
			return fmt.Errorf("no row has %q; check its spelling, and name what is inside an object like properties.tokens", name)
		}
	}
	return nil
}

// A parsedRow is a record whose fields have been told from its metadata.
type parsedRow struct {
	record
	fields map[string]string
	// amounts has a value for each amountColumn, or else just the quantity. A missing one is nil.
	amounts      []json.RawMessage
	metadata     map[string]json.RawMessage
	metadataName string // of the column that has a JSON object of it
}

// parse takes what the user named first, so that no usual name claims it.
func (l *layout) parse(rec record) (row parsedRow, err error) {
	chosen := make(map[string]json.RawMessage, len(l.found))
	for name := range l.found {
		if chosen[name] = rec.take(name); chosen[name] != nil {
			l.found[name] = true
		}
	}
	row = parsedRow{record: rec, fields: make(map[string]string, len(usualNames))}
	var quantity json.RawMessage
	for field, names := range usualNames {
		name := l.named[field]
		value := chosen[name]
		for i := 0; i < len(names) && value == nil; i++ {
			name, value = names[i], rec.take(names[i])
		}
		switch row.fields[field] = jsonText(value); field {
		case fieldQuantity:
			quantity = value
		case fieldMetadata:
			row.metadataName = name
		}
	}
	if row.metadata, err = rec.metadata(row.fields[fieldMetadata]); err != nil {
		return row, err
	}
	if inner := row.metadata[fieldQuantity]; quantity == nil { // as in a CloudEvent
		quantity = inner
	} else if inner != nil && chosen[l.named[fieldQuantity]] == nil {
		return row, errors.New("it has a quantity, and another in its metadata; remove one")
	}
	delete(row.metadata, fieldQuantity)
	if l.amounts == nil {
		row.amounts = []json.RawMessage{quantity}
	} else if jsonText(quantity) != "" {
		return row, errors.New("it has a quantity that no --amount names; add --amount METER=quantity, or rename that column")
	}
	for _, a := range l.amounts {
		row.amounts = append(row.amounts, chosen[a.name])
	}
	return row, nil
}
