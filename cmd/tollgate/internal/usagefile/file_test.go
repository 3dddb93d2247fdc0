package usagefile_test

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/cmd/tollgate/internal/usagefile"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

const (
	cleanCSV  = "org,meter,time,quantity,store\nacme,calls,2027-01-02T09:30:00Z,1200,Café €\nacme,calls,2027-01-13T00:00:00Z,7,\n"
	cleanJSON = `{"org": "acme", "meter": "calls", "time": "2027-01-02T09:30:00Z", "quantity": 1200, "store": "Café €"}
{"org": "acme", "meter": "calls", "time": "2027-01-13T00:00:00Z", "quantity": 7}
`
)

type options = usagefile.Options

func read(file string, o options) (events []client.Event, err error) {
	_, err = usagefile.Read(strings.NewReader(file), o, func(row usagefile.Row) error {
		events = append(events, row.Event)
		return nil
	})
	return events, err
}

func TestAFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	want := Must(read(cleanCSV, options{}))(t)
	// The id must never change, or a file imported by an earlier build would count again.
	Equal(t, "the first event", want[0], client.Event{
		ID: "b3330eca6484761451ae07f6-1", Org: "acme", Meter: "calls", Quantity: 1200, Time: Time("2027-01-02T09:30:00Z"),
		Metadata: map[string]json.RawMessage{"store": []byte(`"Café €"`)},
	})
	same := func(name, file string, o options) {
		t.Run(name, func(t *testing.T) { Equal(t, "events", Must(read(file, o))(t), want) })
	}
	for format, clean := range map[string]string{"csv": cleanCSV, "jsonl": cleanJSON} {
		for name, in := range map[string]encoding.Encoding{
			"utf-8": encoding.Nop, "bom": unicode.UTF8BOM, "utf-32": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
			"utf-16le": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "utf-16be": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
			"bare utf-16le": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), "bare utf-16be": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		} {
			same(format+" "+name, Must(in.NewEncoder().String(clean))(t), options{})
		}
		same(format+" 1252", Must(charmap.Windows1252.NewEncoder().String(clean))(t), options{Encoding: "cp1252"})
		for _, end := range []string{"\r\n", "\r", "\r\r\n", "\n \n"} {
			same(format+" line ends", end+strings.ReplaceAll(strings.TrimSpace(clean), "\n", end)+"\x1a", options{})
		}
	}
	for _, separator := range []string{";", "\t", "|", " , "} {
		same("separator", strings.ReplaceAll(cleanCSV, ",", separator), options{})
	}
	same("a spreadsheet's", "sep=;\r\nUsage \"Q1\";;;\r\n;;;\r\n;Store; ORG ;Meter;Date;Qty;\r\n1;\"Café €\";acme\u00a0;calls;02.01.2027 10:30;1.200;\r\n;;;\r\n"+
		"\ufeff;Store;Org;Meter;Date;Qty;\r\n2;;acme;calls;13.1.2027 01:00;7,00\r\n",
		options{Zone: Must(time.LoadLocation("Europe/Berlin"))(t), DateOrder: "dmy", Decimal: "comma"})
	array := "[" + strings.Replace(cleanJSON, "}\n", "},\n", 1) + "]"
	same("an array", array, options{})
	same("an array on one line", strings.ReplaceAll(array, "\n", ""), options{})
	same("an indented array", strings.NewReplacer(`, "`, ",\n\t\"", "{", "\n{\n").Replace(array), options{})
	for _, totals := range []string{"Total,,,1207,", ",,,\"1,207.0\",", ",calls,Grand total:,1207", "TOTAL,,2027-01-31T00:00:00Z,,", ",,,1207,Summe"} {
		same("totals", cleanCSV+totals, options{})
	}
	same("other names", strings.Replace(cleanCSV, "org,meter,time,quantity", "Customer ID,event_name,created,payload_value", 1),
		options{Columns: []string{"org=Customer ID", "meter=event_name", "time=created", "quantity=payload_value"}})
	same("a column for the meter", "time,calls,store\n2027-01-02T09:30:00Z,1200,Café €\n2027-01-13T00:00:00Z,7,\n", options{Org: "acme", Amounts: []string{"calls"}})
	same("a nested amount", `{"org": "acme", "time": "2027-01-02T09:30:00Z", "properties": {"quantity": 1.2e3}, "store": "Café €"}
		{"org": "acme", "time": 1799798400, "quantity": 7}`, options{Meter: "calls", Columns: []string{"quantity=properties.quantity"}})
	same("cloudevents", `{"specversion": "1.0", "subject": "acme", "type": "calls", "time": "2027-01-02T10:30:00+01:00", "data": {"quantity": 1200.000, "store": "Café €"}}
		{"Org": "acme", "Meter": "calls", "Timestamp": 1799798400, "Quantity": "7", "id": null}`, options{})
}

func TestRowsThatLookAlikeEachGetAnID(t *testing.T) {
	ids := func(rows ...string) (ids []string) {
		for _, e := range Must(read("org,meter,time\n"+strings.Join(rows, "\n"), options{}))(t) {
			ids = append(ids, e.ID)
		}
		return slices.Compact(slices.Sorted(slices.Values(ids)))
	}
	a, b := "acme,calls,2027-01-02T09:30:00Z", "globex,calls,2027-01-02T09:30:00Z"
	Equal(t, "distinct ids", len(ids(a, a, b)), 3)
	Equal(t, "in another order", ids(b, a, a), ids(a, a, b))
}

func TestTimesAndQuantitiesAsPeopleWriteThem(t *testing.T) {
	for _, spelling := range []string{
		"2027-01-13 21:30:00+00", "2027-01-13t22:30+0100", "2027-01-13 21:30:00 UTC", "2027-01-13 16:30:00 -0500", "2027/1/13 21:30", "1/13/2027 9:30 PM",
		"13/01/2027 21:30:00,000", "13-Jan-2027 21:30", "January 13, 2027, 9:30:00\u202fpm", "1799875800", "1799875800000", "1799875800.0",
	} {
		events := Must(read("org;meter;time\nacme;calls;"+spelling, options{Zone: time.UTC}))(t)
		Equal(t, spelling, events[0].Time, Time("2027-01-13T21:30:00Z"))
	}
	for _, spelling := range []string{"1234000", "+1234000.0", "1,234,000", "1.234.000,00", "1\u202f234\u202f000", "1'234'000", "12,34,000", "1.2340000E+06",
		"1 234 000,000", "1'234'000.000"} {
		Equal(t, spelling, Must(read("org;meter;time;quantity\nacme;calls;1799875800;"+spelling, options{}))(t)[0].Quantity, 1234000)
	}
}

func TestWhatCannotBeReadForSureIsNamed(t *testing.T) {
	const top = "Usage\n\nid;org;meter;time;quantity\n1;acme;calls;2027-01-02T09:30:00Z;\"5\n\"\n"
	berlin := options{Zone: Must(time.LoadLocation("Europe/Berlin"))(t)}
	for _, bad := range []struct {
		file string
		with options
		says string
	}{
		{top + "2;acme;calls;01/02/2027;1", berlin, `line 6: the time "01/02/2027" could be 1 February or 2 January; give --date-order`},
		{top + "2;acme;calls;13/02/2027;1", options{DateOrder: "mdy"}, "line 6: the time \"13/02/2027\" is no date under --date-order mdy"},
		{top + "2;acme;calls;2027-02-01 10:00;1", options{}, "has no zone; give the file's, such as --tz"},
		{top + "2;acme;calls;2027-10-31 02:30;1", berlin, "came twice in Europe/Berlin"},
		{top + "2;acme;calls;2027-03-28 02:30;1", berlin, "never came in Europe/Berlin"},
		{top + "2;acme;calls;1/2/27;1", berlin, "with the year in full"},
		{top + "2;acme;calls;46400.5;1", berlin, "cannot be read"},
		{top + "2;acme;calls;2027-02-01 10:00 EST;1", berlin, "cannot be read"},
		{top + "2;acme;calls;1799875800;1,000", berlin, `line 6: the quantity "1,000" could have a thousands mark or a decimal one`},
		{top + "2;acme;calls;1799875800;1,234", options{Decimal: "comma"}, "is not a whole number"},
		{top + "2;acme;calls;1799875800;1.23457E+11", berlin, "may have been rounded"},
		{top + "2;acme;calls;1799875800;1.25E+01", berlin, "is not a whole number"},
		{top + "2;acme;calls;1799875800;-4", berlin, "is not a whole number"},
		{top + "2;acme;calls;1799875800", berlin, `the quantity "" is not`},
		{top + "2;acme;calls;1799875800;1;200", berlin, `line 6: its cell 6, "200", has no header`},
		{top + "1;acme;calls;1799875800;1", berlin, `line 6: line 4 has the id "1" too`},
		{top + ";;;;6", berlin, "line 6: it has no org"},
		{top + "2;\"acme;calls\n3;acme", berlin, "line 6: its quotes do not pair up"},
		{top + "caf\xe9;acme;calls;1799875800;1", berlin, "line 6: its text is in another encoding"},
		{top, options{Encoding: "klingon"}, "--encoding"},
		{"Usage\norg,product,time\n", berlin, "line 2: the header has no column named meter"},
		{"org,meter,time,Org\n", berlin, `line 1: "org" is there twice`},
		{"org,meter,time,amount\nacme,calls,1799875800,5", berlin, `line 2: it has "amount" and no quantity`},
		{"org,meter,time,amount,metadata\nacme,calls,1799875800,5,null", berlin, `line 2: it has "amount" and no quantity`},
		{`{"org": "acme", "meter": "calls", "time": 1799875800, "Count": 5}`, berlin, `line 1: it has "Count" and no quantity`},
		{`{"org": "acme", "meter": "calls", "time": 1799875800, "data": {"Quantity": 5}}`, berlin, `line 1: it has "data.Quantity" and no quantity`},
		{`{"org": "acme", "meter": "calls", "time": 1799875800, "data": {"qty": 5}}`, berlin, `line 1: it has "data.qty" and no quantity`},
		{"org,meter,time\nacme,calls,0001-01-01T00:00:00Z", berlin, "line 2: the time"},
		{"org;meter;time;quantity\nacme;calls;1799875800;1 234,500", berlin, "line 2: the quantity"},
		{"org;meter;time;quantity\nacme;calls;1799875800;1,234 000", options{Decimal: "point"}, "line 2: the quantity"},
		{"", berlin, "it is empty"},
		{"Usage\n", berlin, "no header"},
		{"// exported\n" + cleanJSON, berlin, "line 2: JSON starts here"},
		{"PK\x03\x04", berlin, "save it as CSV"},
		{cleanJSON + `{"org": "acme", "meter": "calls", "time": 1799875800, "quantity": 1.234}`, options{Decimal: "comma"}, "line 3: the quantity"},
		{cleanJSON + `{"org": "acme",`, berlin, "line 3: it is not one whole JSON object"},
		{"[\n" + cleanJSON, berlin, "line 1: its array never ends"},
		{"[\n" + cleanJSON + ", 5]", berlin, "line 4: it is not a JSON object"},
		{`{"org": "` + strings.Repeat("x", 1<<20), berlin, "line 1: its object does not end within"},
		{top + strings.Repeat("x", 1<<20+1), berlin, "line 6: it is longer than"},
		{top + "2;total;calls;1/2/27;5", berlin, "line 6: the time"},
		{top + "2;acme;calls;;5", berlin, "line 6: it has no time"},
		{top + "2;Total Energies;calls;;9", berlin, "line 6: it has no time"},
		{top + "2;acme;calls;1799875800;4,200\n3;acme;calls;1799875800;1,250,000\n4;acme;calls;1799875800;7,00", berlin, `line 6: the quantity "4,200" could have`},
		{top + "2;acme;calls;1799875800;4.200\n3;acme;calls;1799875800;1,250,000", berlin, `line 6: the quantity "4.200" is not a whole`},
	} {
		_, err := read(bad.file, bad.with)
		Fails(t, err, bad.says)
	}
}
