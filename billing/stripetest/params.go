package stripetest

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/mail"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/shopspring/decimal"
	"golang.org/x/text/currency"
)

const (
	mostMetadataKeys     = 50
	longestMetadataKey   = 40
	longestMetadataValue = 500
)

func (f *form) str(name string) string { return f.text(name, longestText) }

func (f *form) has(name string) bool { return f.unread.Has(name) }

// hasUnder reports whether any name[...] is given.
func (f *form) hasUnder(name string) bool {
	for param := range f.unread {
		if strings.HasPrefix(param, name+"[") {
			return true
		}
	}
	return false
}

// cleared takes a parameter that is given as empty, which unsets it.
func (f *form) cleared(name string) bool {
	if !f.has(name) || f.unread.Get(name) != "" {
		return false
	}
	delete(f.unread, name)
	return true
}

// revised is the value that optional text has after the call.
func (f *form) revised(name string, was nullable) nullable {
	if f.cleared(name) {
		return ""
	}
	return cmp.Or(nullable(f.str(name)), was)
}

func (f *form) flag(name string, fallback bool) bool {
	if !f.has(name) {
		return fallback
	}
	return f.oneOf(name, "true", "false") == "true"
}

func (f *form) atLeast(name string, least, fallback int64) int64 {
	given, n := f.has(name), f.integer(name, fallback)
	if given && n < least {
		f.reject(name, "parameter_invalid_integer", fmt.Sprintf("Invalid %s: must be at least %d.", name, least))
		return least
	}
	return n
}

func (f *form) moment(name string) moment { return moment(f.atLeast(name, 1, 0)) }

// momentOrNow takes a timestamp or the word "now".
func (f *form) momentOrNow(name string, now moment) moment {
	if f.unread.Get(name) == "now" {
		delete(f.unread, name)
		return now
	}
	return f.moment(name)
}

func (f *form) decimal(name string, places int32) decimal.Decimal {
	text := f.text(name, 40)
	d, err := decimal.NewFromString(text)
	if err != nil || strings.ContainsAny(text, "eE") || !d.Truncate(places).Equal(d) {
		f.reject(name, "", fmt.Sprintf("Invalid decimal: %s; must contain at most %d decimal places.", text, places))
		return decimal.Zero
	}
	return d
}

func (f *form) currency() string {
	const name = "currency"
	code := strings.ToLower(f.str(name))
	if _, err := currency.ParseISO(code); code != "" && err != nil {
		f.reject(name, "", "Invalid currency: "+code+".")
	}
	return code
}

func (f *form) link(name string) nullable {
	text := f.str(name)
	if u, err := url.Parse(text); text != "" && (err != nil || u.Scheme == "" || u.Host == "") {
		f.reject(name, "url_invalid", "Not a valid URL")
	}
	return nullable(text)
}

func (f *form) email(name string, was nullable) nullable {
	address := f.revised(name, was)
	if parsed, err := mail.ParseAddress(string(address)); address != "" && (err != nil || parsed.Address != string(address)) {
		f.reject(name, "email_invalid", "Invalid email address: "+string(address))
	}
	return address
}

func (f *form) exclusive(a, b string) {
	if f.has(a) && f.has(b) {
		f.reject(b, "parameters_exclusive", fmt.Sprintf("You may only specify one of these parameters: %s, %s.", a, b))
	}
}

// elements names the members of an array of hashes: name[0], name[1] and so on.
func (f *form) elements(name string) []string {
	var names []string
	for next := name + "[0]"; f.hasUnder(next); next = fmt.Sprintf("%s[%d]", name, len(names)) {
		names = append(names, next)
	}
	return names
}

// texts reads an array of strings.
func (f *form) texts(name string) []string {
	values := slices.Clone(f.unread[name+"[]"])
	delete(f.unread, name+"[]")
	for i := 0; f.has(fmt.Sprintf("%s[%d]", name, i)); i++ {
		values = append(values, f.str(fmt.Sprintf("%s[%d]", name, i)))
	}
	return values
}

// metadata merges the given keys into a copy. An empty value removes its key.
func (f *form) metadata(name string, was metadata) metadata {
	merged := metadata{}
	if !f.cleared(name) {
		maps.Copy(merged, was)
	}
	for key, value := range f.hash(name) {
		if merged[key] = value; value == "" {
			delete(merged, key)
		}
		if utf8.RuneCountInString(key) > longestMetadataKey || utf8.RuneCountInString(value) > longestMetadataValue {
			f.reject(name, "", fmt.Sprintf("Metadata keys can have up to %d characters, and values up to %d.", longestMetadataKey, longestMetadataValue))
		}
	}
	if len(merged) > mostMetadataKeys {
		f.reject(name, "", fmt.Sprintf("Metadata can have up to %d keys.", mostMetadataKeys))
	}
	return merged
}

// within reads a filter on a time: an exact value, or any of gt, gte, lt and lte.
func (f *form) within(name string) func(moment) bool {
	exact := f.moment(name)
	from := max(f.integer(name+"[gt]", -1)+1, f.integer(name+"[gte]", 0))
	to := min(f.integer(name+"[lt]", math.MaxInt64)-1, f.integer(name+"[lte]", math.MaxInt64))
	return func(m moment) bool { return matches(exact, m) && from <= int64(m) && int64(m) <= to }
}
