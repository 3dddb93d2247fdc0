package usagefile_test

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/cmd/tollgate/internal/usagefile"
)

const (
	rowStart    = "acme,calls,2027-01-02T09:30:00Z,"
	objectStart = `{"org": "acme", "meter": "calls", "time": "2027-01-02T09:30:00Z", `
)

func TestANumberThatWasNotReadStopsTheFileUntilItIsExplained(t *testing.T) {
	plain := Must(read("org,meter,time\n"+rowStart, options{}))(t)[0]
	for name, file := range map[string]string{
		"payload_value":       "org,meter,time,payload_value\n" + rowStart + "500",
		"calls":               "org,meter,time,Calls\n" + rowStart + "5E+02",
		"properties.n":        "org,meter,time,properties\n" + rowStart + `"{""n"": 500}"`,
		"metadata.n":          "org,meter,time,metadata\n" + rowStart + `"{""n"": 500}"`,
		"properties.quantity": objectStart + `"properties": {"quantity": 500}}`,
		"a.b.c":               objectStart + `"a": {"b": {"c": "500"}}}`,
		"data.value":          objectStart + `"specversion": "1.0", "data": {"value": 500}}`,
		"extension":           objectStart + `"specversion": "1.0", "extension": 500}`,
	} {
		_, err := read(file, options{})
		Fails(t, err, fmt.Sprintf(`it has %q and no quantity, so it would count as 1; name the amount, as in --column "quantity=%[1]s"`, name))
		named := Must(read(file, options{Columns: []string{"quantity=" + name}}))(t)[0]
		Equal(t, name+": the quantity, and how much is left as metadata", fmt.Sprint(named.Quantity, len(named.Metadata)), "500 0")
		// This is how earlier builds read the file, so it must not count again.
		one := Must(read(file, options{CountRows: true}))(t)[0]
		Equal(t, name+" as one", fmt.Sprint(one.Quantity, one.ID), fmt.Sprint(1, plain.ID))
	}
}

func TestARowMayHaveSeveralAmounts(t *testing.T) {
	events := Must(read("id,org,time,In,Out,images,model\n"+`r1,acme,1799875800,"4,200",30,,large`+"\n"+`r2,acme,1799875800,"1,250,000",0,2,small`,
		options{Amounts: []string{"tokens=in", "images", "tokens=Out"}}))(t)
	var got []string
	for _, e := range events {
		got = append(got, fmt.Sprintf("%s %s %d %s", e.ID, e.Meter, e.Quantity, e.Metadata))
	}
	Equal(t, "events", got, []string{
		`r1:tokens tokens 4200 map[model:"large"]`, `r1:images images 0 map[model:"large"]`, `r1:tokens:2 tokens 30 map[model:"large"]`,
		`r2:tokens tokens 1250000 map[model:"small"]`, `r2:images images 2 map[model:"small"]`, `r2:tokens:2 tokens 0 map[model:"small"]`,
	})
}

func TestAMappingThatDoesNotFitIsRefused(t *testing.T) {
	for says, try := range map[string]struct {
		file             string
		columns, amounts string
	}{
		"FIELD is one of":                    {cleanCSV, "customer=org", ""},
		"quantity is given twice":            {cleanCSV, "quantity=a quantity=b", ""},
		"would count twice":                  {cleanCSV, "", "calls calls"},
		"gives both meter and quantity":      {cleanCSV, "quantity=a", "calls"},
		"the header has no column named uid": {cleanCSV, "id=uid", ""},
		`no row has "uid"`:                   {cleanJSON, "id=uid", ""},
		`no row has "usage.in"`:              {`{"org": "acme", "time": 1799875800, "usage": {"input": 5}}`, "", "calls=usage.in"},
		`line 1: it has no "n"`:              {objectStart + `"m": 1}`, "quantity=n", ""},
		"a quantity that no --amount names":  {cleanCSV, "", "calls=store"},
		"none of the amounts":                {"org,meter,time,tokens\n" + rowStart, "", "tokens"},
		`line 2: the tokens "2.5" is not`:    {"org,meter,time,tokens\n" + rowStart + "2.5", "", "tokens"},
	} {
		_, err := read(try.file, options{Columns: strings.Fields(try.columns), Amounts: strings.Fields(try.amounts)})
		Fails(t, err, says)
	}
}

func TestTotalsAreLeftOutAndChecked(t *testing.T) {
	file := "org,meter,time,quantity\n" + rowStart + "5\nacme Total,,,5\ntotal,tokens,1799875800,20\nSubtotal,,,20\nTotal,calls,,5\nTotal,,,25\nTotal,,,26\n"
	summary := Must(usagefile.Read(strings.NewReader(file), options{}, func(usagefile.Row) error { return nil }))(t)
	Equal(t, "summary", summary, usagefile.Summary{Rows: 2, Totals: 5, Warnings: []string{"line 8 was left out as totals, but the rows above it do not add up to it"}})
}

func TestAnArrayOnOneLineMayBeLongerThanAnyRow(t *testing.T) {
	note := `"}]\"` + strings.Repeat("€", 333) + `"`
	events := Must(read("["+strings.Repeat(objectStart+`"note": `+note+"},", 1500)+objectStart+`"note": `+note+"}]", options{}))(t)
	Equal(t, "events", len(events), 1501)
	for _, e := range events {
		Equal(t, "note", string(e.Metadata["note"]), note)
	}
}
