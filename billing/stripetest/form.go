package stripetest

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// A form hands out a call's parameters and keeps the first mistake in them.
// Whatever the endpoint did not ask for is an unknown parameter.
type form struct {
	request *http.Request
	unread  url.Values
	mistake *apiError
}

// parseForm reads the body of a DELETE too, where stripe-go puts parameters and net/http does not look.
func parseForm(r *http.Request) error {
	asPost := *r
	if r.Method == http.MethodDelete {
		asPost.Method = http.MethodPost
	}
	err := asPost.ParseForm()
	r.Form = asPost.Form
	return err
}

func newForm(r *http.Request) *form { return &form{request: r, unread: maps.Clone(r.Form)} }

// refusal is the answer to a form with a mistake. Call it after reading every parameter.
func (f *form) refusal() (reply, bool) {
	if len(f.unread) > 0 {
		// This outranks the rest: a misspelt name explains a missing one.
		name := slices.Min(slices.Collect(maps.Keys(f.unread)))
		f.mistake = nil
		f.reject(name, "parameter_unknown", "Received unknown parameter: "+name)
	}
	if f.mistake == nil {
		return reply{}, false
	}
	return f.mistake.refusal(http.StatusBadRequest), true
}

// then runs the work of an endpoint that has read every parameter, unless one was wrong.
func (f *form) then(work func() reply) reply {
	if refusal, refused := f.refusal(); refused {
		return refusal
	}
	return work()
}

func (f *form) reject(name, code, message string) {
	if f.mistake == nil {
		f.mistake = &apiError{Type: typeInvalidRequest, Code: code, Param: name, Message: message}
	}
}

func (f *form) missing(name string) {
	f.reject(name, "parameter_missing", "Missing required param: "+name+".")
}

// require must come before the parameters are read.
func (f *form) require(names ...string) {
	for _, name := range names {
		if !f.unread.Has(name) {
			f.missing(name)
		}
	}
}

// longestText is Stripe's bound on a string that has none of its own.
const longestText = 5000

// text is empty for an absent parameter.
func (f *form) text(name string, longest int) string {
	values, given := f.unread[name]
	if !given {
		return ""
	}
	delete(f.unread, name)
	value := values[len(values)-1]
	switch {
	case value == "":
		f.reject(name, "parameter_invalid_empty", fmt.Sprintf("You passed an empty string for '%s', which cannot be unset.", name))
	case utf8.RuneCountInString(value) > longest:
		f.reject(name, "", fmt.Sprintf("Invalid string: %s must be at most %d characters.", name, longest))
	}
	return value
}

func (f *form) oneOf(name string, choices ...string) string {
	value := f.text(name, longestText)
	if value != "" && !slices.Contains(choices, value) {
		f.reject(name, "", fmt.Sprintf("Invalid %s: must be one of %s.", name, strings.Join(choices, ", ")))
	}
	return value
}

func (f *form) integer(name string, fallback int64) int64 {
	value := f.text(name, longestText)
	if value == "" {
		return fallback
	}
	n, err := strconv.ParseInt(value, 10, 64)
	if err != nil {
		f.reject(name, "parameter_invalid_integer", "Invalid integer: "+value)
	}
	return n
}

func (f *form) timestamp(name string, fallback time.Time) time.Time {
	return time.Unix(f.integer(name, fallback.Unix()), 0).UTC()
}

// hash reads name[KEY]=VALUE pairs, whose keys the caller chooses.
func (f *form) hash(name string) map[string]string {
	pairs := map[string]string{}
	for param := range f.unread {
		rest, opened := strings.CutPrefix(param, name+"[")
		key, closed := strings.CutSuffix(rest, "]")
		if opened && closed && !strings.ContainsAny(key, "[]") {
			pairs[key] = f.unread.Get(param)
			delete(f.unread, param)
		}
	}
	return pairs
}
