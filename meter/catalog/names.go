package catalog

import (
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
)

const (
	maxNameLength = 64
	maxListed     = 12
	// maxSuggested bounds the work on a file in which every name is wrong.
	maxSuggested = 200
	nameMend     = `use 1 to 64 letters, digits, "_", "-" and "."`
)

// Names go into headers and Redis keys.
var validName = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,64}$`)

func (v value) checkName(noun, name string) {
	if !validName.MatchString(name) {
		v.fail(nameMend, "%.80q is not a valid %s name", name, noun)
	}
}

// name reads a name that needs no declaring. It is empty for an absent value.
func (v value) name(noun string) string {
	name, ok := v.text()
	if ok {
		v.checkName(noun, name)
	}
	return name
}

func named(noun, name string) string { return fmt.Sprintf("%s %.80q", noun, name) }

// declared holds the things of one kind that the file declares, faulty ones
// included, so that a mention of one is not a second mistake.
type declared[T any] struct {
	noun   string
	names  []string
	byName map[string]T
	// partial says that some declarations could not be read at all.
	partial bool
}

func (d *declared[T]) add(at value, name string, thing T) {
	at.checkName(d.noun, name)
	if d.byName == nil {
		d.byName = map[string]T{}
	}
	d.names = append(d.names, name)
	d.byName[name] = thing
}

// find looks up a name that user mentions at a place in the file.
func (d *declared[T]) find(at value, user, name string) (T, bool) {
	thing, ok := d.byName[name]
	if !ok && !d.partial {
		mend := fmt.Sprintf(`declare it under "%ss"`, d.noun)
		if len(d.names) > 0 && len(at.reader.mistakes) < maxSuggested {
			mend = Suggest(name, d.names)
		}
		at.fail(mend, "%s names %s, which is not declared", user, named(d.noun, name))
	}
	return thing, ok
}

// read looks up the name that v holds.
func (d *declared[T]) read(v value) (thing T, ok bool) {
	name, ok := v.text()
	if !ok {
		return thing, false
	}
	return d.find(v, v.owner, name)
}

// Suggest says how to mend a word that is not among the known ones: `did you
// mean "x"?` when one is close, and otherwise "use one of: a, b, c".
func Suggest(word string, known []string) string {
	if meant, ok := closest(word, known); ok {
		return fmt.Sprintf("did you mean %q?", meant)
	}
	return oneOf(known)
}

func oneOf(known []string) string {
	switch {
	case len(known) == 0:
		return "the catalog declares none"
	case len(known) > maxListed:
		return fmt.Sprintf("use one of: %s and %d more", strings.Join(known[:maxListed], ", "), len(known)-maxListed)
	default:
		return "use one of: " + strings.Join(known, ", ")
	}
}

// closest allows about one slip in three letters, and ignores letter case.
func closest(word string, known []string) (meant string, ok bool) {
	if len(word) > 2*maxNameLength {
		return "", false
	}
	word = strings.ToLower(word)
	least := min((utf8.RuneCountInString(word)+1)/3, 3) + 1
	for _, candidate := range known {
		lower := strings.ToLower(candidate)
		distance := levenshtein.ComputeDistance(word, lower)
		if distance == 2 && swapsNeighbours(word, lower) {
			distance = 1
		}
		if distance < least {
			meant, ok, least = candidate, true, distance
		}
	}
	return meant, ok
}

func swapsNeighbours(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) - 1 {
		if a[i] != b[i] {
			return a[i] == b[i+1] && a[i+1] == b[i] && a[i+2:] == b[i+2:]
		}
	}
	return false
}
