package catalog

import (
	"maps"
	"regexp"
	"slices"
	"strings"
)

// The shapes of plain values, made from the words and patterns that the reader goes by.
var (
	// An editor's YAML may take a name such as 2024 for a number.
	scalarTypes = []string{"string", "number", "boolean"}

	aScalar   = &shape{Type: scalarTypes}
	aName     = define("name", spelledOrTyped(bare(validName), nameMend))
	someNames = define("names", listOf(aName))
	someRoles = define("role_names", listOf(spelledOrTyped(bare(validRole), "write a role such as owner or org:admin")))
	aURL      = spelled(anyCase("http")+`[Ss]?://[^ ].*`, "write an address that starts with http:// or https://")
	aStatus   = spelledOrTyped(bare(statusClass, statusSpan), "write one such as 304, 2xx or 400-404")
	aSwitch   = define("switch", either(&shape{Type: []string{"boolean"}}, spelled(anyCase(slices.Concat(onWords, offWords)...), "write true or false")))

	wholeText = define("whole_number", spelled(bare(plainNumber, groupedNumber), "write a whole number, such as 100000 or 100_000"))
	aQuantity = define("quantity", aWhole(1, MaxQuantity))
	aLimit    = define("limit", either(aWhole(0, MaxLimit), oneWordOf(unlimitedWord)))
	aPercent  = define("percent", either(aWhole(1, 100), spelled("("+bare(plainNumber)+") *%", "write a number from 1 to 100")))
	anAmount  = define("amount", either(&shape{Type: []string{"number"}, Minimum: new(int64(0))}, spelled(bare(plainNumber), `write a decimal such as "0.002"`)))

	aDuration = define("duration", either(spelled(durationPattern(), "write a number and a unit, such as 30s, 7d or 7 days"), exactly(0)))
	aWindow   = define("window", either(oneWordOf(quotaWindows...), spelled(anyCase("rolling")+" *("+durationPattern()+")", "write one such as month or rolling 7d")))
)

// spelled is text, which the reader trims.
func spelled(pattern, mend string) *shape {
	return &shape{Type: []string{"string"}, Pattern: "^ *(" + pattern + ") *$", Mend: mend}
}

func spelledOrTyped(pattern, mend string) *shape {
	s := spelled(pattern, mend)
	s.Type = scalarTypes
	return s
}

// bare joins anchored patterns into one without anchors.
func bare(patterns ...*regexp.Regexp) string {
	parts := make([]string, len(patterns))
	for i, p := range patterns {
		parts[i] = strings.TrimSuffix(strings.TrimPrefix(p.String(), "^"), "$")
	}
	return strings.Join(parts, "|")
}

// oneWordOf has the words for an editor to offer, and takes them in any letter case.
func oneWordOf[W ~string](words ...W) *shape {
	known := texts(words)
	return either(&shape{Enum: known}, spelled(anyCase(known...), oneOf(known)))
}

func exactly(n int64) *shape { return &shape{Type: []string{"integer"}, Minimum: &n, Maximum: &n} }

func aWhole(least, most int64) *shape {
	return either(&shape{Type: []string{"integer"}, Minimum: &least, Maximum: &most, numeric: true}, wholeText)
}

func durationPattern() string {
	words := slices.DeleteFunc(slices.Sorted(maps.Keys(durationUnits)), func(word string) bool { return word == "m" })
	unit := "(m|" + anyCase(words...) + ")"
	return "0|" + unit + "|((" + durationCount + ") *" + unit + " *)+"
}
