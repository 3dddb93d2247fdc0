package quantity_test

import (
	"encoding/json"
	"math/big"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/quantity"
)

func TestAQuantityIsReadExactlyOrRefused(t *testing.T) {
	for want, spellings := range map[int64]string{
		0:                `0 0.0 -0 -0.0 0e0 "0" "0,00" "0.00E+00"`,
		1:                `1.000 "0.1e1"`,
		3:                `3E+00 "3E+00" "3.00E+00" "3,0e0" 300e-2 "+3" "3."`,
		1000:             `1000.0 "1000.0" "1000.000" 1e3 1.0e3 "1e+03" "1,000.00" "1'000"`,
		1_250_000:        `"1,250,000" "1.250.000" "12,50,000" "1.25E+06" 1.25e6`,
		123_457_000_000:  `1.23457E+11`,
		9007199254740993: `9007199254740993.0 9.007199254740993e15`,
	} {
		for spelling := range strings.FieldsSeq(spellings) {
			Equal(t, spelling, Must(quantity.Parse([]byte(spelling), ""))(t), want)
		}
	}
	for says, spellings := range map[string]string{
		"not a whole number": `1.5 1.234 -3 -3e0 1e-1 1e-999 "1.25E+01" "" "e" "NaN" "0x10" "1_000" "1,23" "1,2345" null true [1] {} 1e99999`,
		"thousands mark":     `"4,200" "1.000"`,
		"rounded":            `"1.23457E+11" "1.2E+11" "1.23457E+08"`,
		"too large":          `1e19 1e999 9223372036854775808`,
	} {
		for spelling := range strings.FieldsSeq(spellings) {
			_, err := quantity.Parse([]byte(spelling), "")
			Fails(t, err, says)
		}
	}
}

func TestOtherValuesShowTheMark(t *testing.T) {
	for values, want := range map[string]quantity.Mark{
		`"4,200" "1,250,000"`: quantity.Point, `"7.0"`: quantity.Point, `"1.250.000" "3"`: quantity.Comma, `"7,00"`: quantity.Comma,
		`"4,200" "1.000" "700" 7.0 "1'000"`: "", `"1,250,000" "1.250.000"`: "",
	} {
		var e quantity.Evidence
		for value := range strings.FieldsSeq(values) {
			e.Add([]byte(value))
		}
		Equal(t, values, e.Mark(), want)
	}
}

func TestNumbersAreFoundWhereverTheyLie(t *testing.T) {
	var fields map[string]json.RawMessage
	Check(t, json.Unmarshal([]byte(`{"a": 1, "b": "4,200", "c": {"d": [true, -0.5]}, "e": "{\"f\": 2}", "g": "12 GB",
		"ip": "10.0.0.1", "day": "2027-01-02", "model": "4o", "none": null}`), &fields))
	Equal(t, "paths", quantity.Find(fields), []string{"a", "b", "c.d.1", "e.f", "g"})
}

// A JSON number that is read has the value that exact arithmetic gives it.
func FuzzQuantity(f *testing.F) {
	f.Add("12.50e1")
	f.Add(`"1,250,000"`)
	f.Fuzz(func(t *testing.T, text string) {
		n, err := quantity.Parse([]byte(text), "")
		if err != nil || !json.Valid([]byte(text)) || text[0] == '"' {
			return
		}
		exact, _ := new(big.Rat).SetString(text)
		Equal(t, text, big.NewRat(n, 1).String(), exact.String())
	})
}
