package yamltree

import (
	"strings"

	"github.com/goccy/go-yaml/token"
)

// maxPieces is ample for an IPv6 address, and keeps a file of colons cheap.
const maxPieces = 64

// rejoinColons mends values such as http://host:9000 and ::1, which YAML keeps
// whole but the library splits at each colon when they are within braces.
func rejoinColons(tokens token.Tokens) token.Tokens {
	var joined token.Tokens
	var brackets []token.Type
	for i := 0; i < len(tokens); i++ {
		t := tokens[i]
		switch t.Type {
		case token.MappingStartType, token.SequenceStartType:
			brackets = append(brackets, t.Type)
		case token.MappingEndType, token.SequenceEndType:
			brackets = brackets[:max(len(brackets)-1, 0)]
		default:
			if len(brackets) == 0 || !startsValue(tokens[i-1], brackets[len(brackets)-1]) {
				break
			}
			if run := unspacedRun(tokens[i:min(i+maxPieces, len(tokens))]); len(run) > 1 {
				var text strings.Builder
				for _, part := range run {
					text.WriteString(part.Value)
				}
				t = token.String(text.String(), text.String(), t.Position)
				i += len(run) - 1
			}
		}
		joined.Add(t)
	}
	return joined
}

func startsValue(previous *token.Token, bracket token.Type) bool {
	if bracket == token.SequenceStartType {
		return previous.Type == token.SequenceStartType || previous.Type == token.CollectEntryType
	}
	return previous.Type == token.MappingValueType
}

// unspacedRun returns the leading colons and unquoted words that touch each
// other, up to the last word.
func unspacedRun(tokens token.Tokens) token.Tokens {
	end := 0
	for i, t := range tokens {
		word := t.Indicator == token.NotIndicator && t.Type != token.InvalidType
		if !word && t.Type != token.MappingValueType || i > 0 && !strings.HasPrefix(t.Origin, t.Value) {
			break
		}
		if word {
			end = i + 1
		}
	}
	return tokens[:end]
}
