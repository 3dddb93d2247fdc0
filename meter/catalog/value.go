package catalog

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/internal/yamltree"
)

// A value is a place in the file, with the words that a message calls it by.
// Its methods report what is wrong with it. They say nothing about a value
// that is absent or already reported, so one mistake gives one message.
type value struct {
	*yamltree.Node // nil when absent
	reader         *reader
	owner          string // such as `plan "growth"`
	key            string // empty for the owner itself
	line           int    // of the key
	merged         bool   // brought in by <<
}

func (v value) given() bool { return v.Node != nil }

func (v value) is(kind yamltree.Kind) bool { return v.given() && v.Kind == kind }

func (v value) readable() bool { return v.given() && v.Kind != yamltree.Broken }

func (v value) String() string {
	if v.key == "" {
		return v.owner
	}
	return v.key + " of " + v.owner
}

// called makes v the owner in the messages about what it holds.
func (v value) called(owner string) value {
	v.owner, v.key = owner, ""
	return v
}

func (v value) fail(mend, format string, args ...any) {
	v.reader.mistakes = append(v.reader.mistakes, yamltree.Mistake{Line: v.line, What: fmt.Sprintf(format, args...), Mend: mend})
}

// shaped reports whether v is of this kind, and otherwise says what it is.
func (v value) shaped(kind yamltree.Kind, mend string) bool {
	if !v.readable() || v.Kind == kind {
		return v.readable()
	}
	switch v.Kind {
	case yamltree.Null:
		v.fail(mend, "%s has no value", v)
	case yamltree.List:
		v.fail(mend, "%s is a list", v)
	case yamltree.Mapping:
		v.fail(mend, "%s is a mapping", v)
	default:
		v.fail(mend, "%s is %.64q", v, v.Text)
	}
	return false
}

// items returns a list's items. A single value stands for a list of one.
func (v value) items() []value {
	switch {
	case !v.readable() || v.is(yamltree.Null):
		return nil
	case !v.is(yamltree.List):
		return []value{v}
	}
	items := make([]value, len(v.Items))
	for i, node := range v.Items {
		items[i] = value{Node: node, reader: v.reader, owner: v.owner, key: v.key, line: node.Line}
	}
	return items
}

// entries returns a mapping's values, each key once.
func (v value) entries(mend string) (entries []value, ok bool) {
	if !v.given() || v.is(yamltree.Null) {
		return nil, true
	}
	if !v.shaped(yamltree.Mapping, mend) {
		return nil, false
	}
	lines := map[string]int{}
	for _, e := range v.Entries {
		entry := value{e.Value, v.reader, v.String(), e.Key, e.Line, e.Merged}
		if first, repeated := lines[e.Key]; repeated {
			entry.failRepeated(first)
			continue
		}
		lines[e.Key] = e.Line
		entries = append(entries, entry)
	}
	return entries, true
}

func (v value) failRepeated(firstLine int) {
	v.fail("keep one of them, or rename this one", "%s has %.64q twice, first on line %d", v.owner, v.key, firstLine)
}

// fields is a mapping whose keys are fixed.
type fields struct {
	of     value
	values map[string]value
	broken bool
}

// fields reads a mapping that may have these keys, in any letter case.
func (v value) fields(set keySet) fields {
	keys := set.names
	entries, ok := v.entries("write a mapping with the keys " + strings.Join(keys, ", "))
	f := fields{of: v, values: map[string]value{}, broken: !ok}
	var unknown []value
	for _, e := range entries {
		key := strings.ToLower(e.key)
		switch first, repeated := f.values[key]; {
		case repeated && e.merged: // what a mapping sets itself comes before what << brings
		case repeated && !first.merged:
			e.failRepeated(first.line)
		case slices.Contains(keys, key):
			e.key = key
			f.values[key] = e
		case !set.isRoot || !strings.HasPrefix(key, sparePrefix):
			unknown = append(unknown, e)
		}
	}
	for _, e := range unknown {
		meant, mend := mendKey(e.key, keys)
		e.fail(mend, "%s has the unknown key %.64q", v, e.key)
		if _, taken := f.values[meant]; !taken {
			// The key that was meant is not also reported as missing.
			f.values[meant] = f.reported(meant)
		}
	}
	return f
}

func mendKey(typed string, keys []string) (meant, mend string) {
	if at := strings.IndexAny(typed, ":= "); at > 0 && slices.Contains(keys, typed[:at]) {
		return typed[:at], fmt.Sprintf("put a colon and a space after %q", typed[:at])
	}
	if typed != "" && strings.Trim(typed, digits) == "" {
		return "", "if it ends the number before it, write that with no space after the comma, or as in 100_000"
	}
	if meant, ok := closest(typed, keys); ok {
		return meant, Suggest(typed, keys)
	}
	return "", "use one of: " + strings.Join(keys, ", ")
}

func (f fields) reported(key string) value {
	v := f.absent(key)
	v.Node = &yamltree.Node{Kind: yamltree.Broken}
	return v
}

func (f fields) absent(key string) value {
	return value{reader: f.of.reader, owner: f.of.String(), key: key, line: f.of.line}
}

func (f fields) get(key string) value {
	if v, ok := f.values[key]; ok {
		return v
	}
	if f.broken {
		return f.reported(key)
	}
	return f.absent(key)
}

// need is get for a key that must be there.
func (f fields) need(key, mend string) value {
	v := f.get(key)
	if !v.given() {
		v.fail(mend, "%s has no %q", f.of, key)
	}
	return v
}

func (v value) text() (string, bool) {
	const mend = "give it one value"
	if !v.shaped(yamltree.Scalar, mend) {
		return "", false
	}
	if v.Text == "" {
		v.fail(mend, "%s is empty", v)
	}
	return v.Text, v.Text != ""
}

var onWords, offWords = []string{"true", "yes", "on"}, []string{"false", "no", "off"}

// flag reads a switch that is off by default.
func (v value) flag() bool {
	text, ok := v.text()
	word := strings.ToLower(text)
	on := slices.Contains(onWords, word)
	if ok && !on && !slices.Contains(offWords, word) {
		v.fail("write true or false", "%s is %.64q", v, text)
	}
	return on
}

// keyword reads one of words, in any letter case. It returns "" for a mistake
// and fallback for an absent value.
func keyword[W ~string](v value, fallback W, words []W) W {
	if !v.given() {
		return fallback
	}
	text, ok := v.text()
	if !ok {
		return ""
	}
	word := strings.ToLower(text)
	if slices.Contains(words, W(word)) {
		return W(word)
	}
	v.fail(Suggest(text, texts(words)), "%s is %.64q, which is not known", v, text)
	return ""
}

func texts[W ~string](words []W) []string {
	all := make([]string, len(words))
	for i, w := range words {
		all[i] = string(w)
	}
	return all
}
