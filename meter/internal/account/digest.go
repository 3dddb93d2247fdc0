package account

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"reflect"
	"slices"

	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// OfferDigest tells catalogs apart by what they sell, whatever their routes.
func OfferDigest(cat *catalog.Catalog) string {
	sold := *cat
	sold.Upstreams, sold.Routes, sold.Proxy = nil, nil, catalog.Proxy{}
	sum := sha256.New()
	describer{sum, map[pointer]int{}}.describe(reflect.ValueOf(sold))
	return hex.EncodeToString(sum.Sum(nil))
}

// A describer writes out all that a value holds, exported or not, and no address.
// JSON would not do, since plans can refer to each other.
type describer struct {
	out  io.Writer
	seen map[pointer]int // numbered in the order met
}

type pointer struct {
	to      reflect.Type
	address uintptr
}

func (d describer) describe(v reflect.Value) {
	switch v.Kind() {
	case reflect.Pointer:
		p := pointer{v.Type(), v.Pointer()}
		if number, met := d.seen[p]; met {
			d.word("see", number)
			return
		}
		d.seen[p] = len(d.seen)
		d.describe(v.Elem())
	case reflect.Interface:
		d.describe(v.Elem())
	case reflect.Struct:
		d.describeStruct(v)
	case reflect.Slice, reflect.Array:
		d.word("list", v.Len())
		for i := range v.Len() {
			d.describe(v.Index(i))
		}
	case reflect.Map:
		keys := v.MapKeys()
		slices.SortFunc(keys, func(a, b reflect.Value) int { return cmp.Compare(fmt.Sprint(a), fmt.Sprint(b)) })
		d.word("map", len(keys))
		for _, key := range keys {
			d.describe(key)
			d.describe(v.MapIndex(key))
		}
	default:
		d.word("value", v)
	}
}

func (d describer) describeStruct(v reflect.Value) {
	if v.Type() == reflect.TypeFor[decimal.Decimal]() {
		d.word("value", v) // 0.5 and 0.50 are one price
		return
	}
	for i := range v.NumField() {
		if field := v.Field(i); !field.IsZero() { // so a build that only adds a field agrees with the last
			d.word("field", v.Type().Field(i).Name)
			d.describe(field)
		}
	}
	d.word("end", "")
}

func (d describer) word(kind string, value any) {
	_, _ = fmt.Fprintf(d.out, "%s%q", kind, fmt.Sprint(value)) // a hash takes every write
}
