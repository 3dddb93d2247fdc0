package console

import (
	"html/template"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

var formats = template.FuncMap{
	"number":  humanize.Comma,
	"count":   count,
	"brings":  brings,
	"money":   money,
	"date":    func(t time.Time) string { return t.UTC().Format("2 Jan 2006") },
	"moment":  func(t time.Time) string { return t.UTC().Format("2 Jan 2006, 15:04") },
	"second":  func(t time.Time) string { return t.UTC().Format("2 Jan, 15:04:05") },
	"stamp":   stamp,
	"words":   words[string],
	"join":    strings.Join,
	"badge":   badgeOf,
	"orgPage": orgPage,
	"address": func(path string, pairs ...string) string { return address(path, nil, pairs...) },
	"live":    func(k meter.Key, now time.Time) bool { return k.Live(now) },
}

func count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(n) + " " + noun
}

// brings says what one of an add-on gives.
func brings(a *catalog.AddOn) string {
	return strings.Join(slices.Concat(units(a.Adds), units(a.Bundle), a.Modules), ", ")
}

func units(byMeter map[string]int64) (all []string) {
	for _, name := range slices.Sorted(maps.Keys(byMeter)) {
		all = append(all, name+" +"+humanize.Comma(byMeter[name]))
	}
	return all
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// words spells out one of Tollgate's own codes. Names from the catalog are shown as they are.
func words[T ~string](code T) string { return strings.ReplaceAll(string(code), "_", " ") }

var symbols = map[string]string{"usd": "$", "eur": "€", "gbp": "£", "jpy": "¥"}

// money keeps every digit of the amount.
func money(m billing.Money) string {
	digits, negative := strings.CutPrefix(m.Amount, "-")
	whole, fraction, _ := strings.Cut(digits, ".")
	if n, err := decimal.NewFromString(whole); err == nil {
		whole = humanize.BigComma(n.BigInt())
	}
	text := strings.TrimSuffix(whole+"."+fraction, ".")
	if symbol, ok := symbols[m.Currency]; ok {
		text = symbol + text
	} else {
		text += " " + strings.ToUpper(m.Currency)
	}
	if negative {
		return "−" + text
	}
	return text
}

func estimate(amount decimal.Decimal, currency string) billing.Money {
	return billing.Money{Amount: amount.StringFixed(billing.DecimalPlaces(currency)), Currency: currency}
}

// compact writes 1,250,000 as 1.25M.
func compact(n int64) string {
	for i, suffix := range []string{"T", "B", "M", "k"} {
		if scaled := decimal.New(n, int32(3*i-12)); scaled.IntPart() > 0 {
			return scaled.Round(2).String() + suffix
		}
	}
	return humanize.Comma(n)
}

// share is part of whole as an SVG length, within 0% and 100%.
func share(part, whole int64) string {
	if whole <= 0 {
		return "0%"
	}
	return decimal.New(min(max(part, 0), whole), 2).DivRound(decimal.NewFromInt(whole), 2).String() + "%"
}

// A badge is a state with the colour that it deserves.
type badge struct{ Text, Tone string }

func badgeOf(state string) badge {
	b := badge{Text: words(state)}
	switch state {
	case "active", "on", "paid", "matched", "resolved", "done":
		b.Tone = "green"
	case "trial", "pending":
		b.Tone = "info"
	case "grace", "paused", "open", "over_limit":
		b.Tone = "yellow"
	case "read_only", "deletion_due", "difference", "uncollectible", "failed":
		b.Tone = "red"
	}
	return b
}
