package catalog

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// Schema returns a JSON Schema (draft 7) of the catalog, for editors. It accepts
// whatever [Parse] does. Only Parse checks one part of a file against another.
func Schema() []byte {
	root := *catalogKeys.shape.defined
	root.Draft, root.Title = "http://json-schema.org/draft-07/schema#", "Tollgate catalog"
	root.Description = "What is sold and how it is served. `tollgate validate` also checks that the parts agree."
	definitions := map[string]*shape{}
	root.collect(definitions)
	root.Definitions = definitions
	text, _ := json.MarshalIndent(root, "", "  ") // strings and numbers always encode
	return append(text, '\n')
}

// A shape is a JSON Schema.
type shape struct {
	Draft       string          `json:"$schema,omitempty"`
	Title       string          `json:"title,omitempty"`
	Description string          `json:"description,omitempty"`
	Ref         string          `json:"$ref,omitempty"`
	Default     json.RawMessage `json:"default,omitempty"`
	Type        []string        `json:"type,omitempty"`
	Enum        []string        `json:"enum,omitempty"`
	Pattern     string          `json:"pattern,omitempty"`
	// Mend is what editors say in place of a pattern that did not match.
	Mend              string            `json:"patternErrorMessage,omitempty"`
	Minimum           *int64            `json:"minimum,omitempty"`
	Maximum           *int64            `json:"maximum,omitempty"`
	Items             *shape            `json:"items,omitempty"`
	Required          []string          `json:"required,omitempty"`
	Properties        map[string]*shape `json:"properties,omitempty"`
	PatternProperties map[string]*shape `json:"patternProperties,omitempty"`
	PropertyNames     *shape            `json:"propertyNames,omitempty"`
	OtherProperties   *bool             `json:"additionalProperties,omitempty"`
	AnyOf             []*shape          `json:"anyOf,omitempty"`
	AllOf             []*shape          `json:"allOf,omitempty"`
	Not               *shape            `json:"not,omitempty"`
	Definitions       map[string]*shape `json:"definitions,omitempty"`

	defined *shape // what Ref points to
	numeric bool   // takes a whole number
}

const definitionsPath = "#/definitions/"

// define has s written once, however often it is used.
func define(name string, s *shape) *shape {
	return &shape{Ref: definitionsPath + name, defined: s, numeric: s.numeric}
}

func (s *shape) collect(definitions map[string]*shape) {
	if s == nil {
		return
	}
	if s.defined != nil {
		definitions[strings.TrimPrefix(s.Ref, definitionsPath)] = s.defined
	}
	for _, part := range slices.Concat([]*shape{s.defined, s.Items}, s.AnyOf, s.AllOf, slices.Collect(maps.Values(s.Properties)), slices.Collect(maps.Values(s.PatternProperties))) {
		part.collect(definitions)
	}
}

// A key is one that a mapping may have.
type key struct {
	name     string
	shape    *shape
	required bool
}

func optional(name string, s *shape, meaning string) key {
	described := *s
	described.Description = meaning
	return key{name: name, shape: &described}
}

func required(name string, s *shape, meaning string) key {
	k := optional(name, s, meaning)
	k.required = true
	return k
}

// byDefault takes JSON.
func (k key) byDefault(value string) key {
	k.shape.Default = json.RawMessage(value)
	return k
}

// A keySet is all the keys of one kind of mapping. The reader knows no others.
type keySet struct {
	names  []string
	shape  *shape
	isRoot bool
}

const (
	rootName = "catalog"
	// sparePrefix starts a top-level key that is passed over, as a home for anchors.
	sparePrefix = "x-"
)

func keysOf(name string, keys ...key) keySet {
	s := &shape{Type: []string{"object", "null"}, Properties: map[string]*shape{}, PatternProperties: map[string]*shape{}, OtherProperties: new(false)}
	set, path := keySet{shape: define(name, s), isRoot: name == rootName}, definitionsPath+name
	if set.isRoot {
		path, s.PatternProperties["^"+anyCase(sparePrefix)] = "#", &shape{}
	}
	for _, k := range keys {
		set.names = append(set.names, k.name)
		spellings := "^" + anyCase(k.name) + "$"
		s.Properties[k.name], s.PatternProperties[spellings] = k.shape, &shape{Ref: path + "/properties/" + k.name}
		if k.shape.numeric {
			s.PatternProperties[strayDigits] = nothing
		}
		if k.required {
			inAnotherCase := &shape{Not: &shape{PropertyNames: &shape{Not: &shape{Pattern: spellings}}}}
			s.Type, s.AllOf = []string{"object"}, append(s.AllOf, either(&shape{Required: []string{k.name}}, inAnotherCase))
		}
	}
	return set
}

// strayDigits is the 000 of {limit: 100,000}, which an editor's YAML takes for a key with no value.
const strayDigits = `^[0-9]{1,3}$`

var nothing = &shape{Type: []string{"null"}}

func either(shapes ...*shape) *shape {
	return &shape{AnyOf: shapes, numeric: slices.ContainsFunc(shapes, func(s *shape) bool { return s.numeric })}
}

// byName is a mapping whose keys the author chooses.
func byName(of *shape) *shape {
	s := &shape{Type: []string{"object", "null"}, PatternProperties: map[string]*shape{validName.String(): of}, OtherProperties: new(false)}
	if of.numeric {
		s.PatternProperties = map[string]*shape{strayDigits: either(of, nothing), `^([0-9]{4,}|[0-9]*[A-Za-z_.-][A-Za-z0-9_.-]*)$`: of}
	}
	return s
}

// listOf also takes one item without brackets.
func listOf(item *shape) *shape {
	return &shape{AnyOf: []*shape{{Type: []string{"array", "null"}, Items: item}, item}}
}

// anyCase stands in for (?i), which JSON Schema's patterns lack.
func anyCase(words ...string) string {
	patterns := make([]string, len(words))
	for i, word := range words {
		for _, r := range word {
			if upper, lower := unicode.ToUpper(r), unicode.ToLower(r); upper != lower {
				patterns[i] += "[" + string(upper) + string(lower) + "]"
			} else {
				patterns[i] += regexp.QuoteMeta(string(r))
			}
		}
	}
	return strings.Join(patterns, "|")
}
