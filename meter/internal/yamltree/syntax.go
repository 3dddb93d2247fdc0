package yamltree

import (
	"errors"
	"fmt"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
)

const generalMend = "check the indentation, put a space after each colon, and quote a value that holds any of : # { } [ ] , * &"

// parse returns the body of the first document, or nil if there is none.
func parse(text string) (body ast.Node, mistakes []Mistake) {
	// A bad reload must not take the gateway down with the library.
	defer func() {
		if recover() != nil {
			body, mistakes = nil, []Mistake{{1, "the file is not valid YAML", generalMend}}
		}
	}()
	tokens, second := firstDocument(lexer.Tokenize(text))
	if second != nil {
		mistakes = append(mistakes, Mistake{second.Position.Line, "a second YAML document starts here", "remove the --- or ... line and keep everything in one document"})
	}
	if mistake := checkNesting(tokens); mistake != nil {
		return nil, append(mistakes, *mistake)
	}
	file, err := parser.Parse(tokens, 0, parser.AllowDuplicateMapKey())
	if err != nil {
		return nil, append(mistakes, explain(err))
	}
	for _, doc := range file.Docs {
		if _, directive := doc.Body.(*ast.DirectiveNode); doc.Body != nil && !directive {
			return doc.Body, mistakes
		}
	}
	return nil, mistakes
}

// firstDocument returns the first document's tokens without comments, and the
// marker after which another one follows.
func firstDocument(all token.Tokens) (first token.Tokens, second *token.Token) {
	var end *token.Token
	directiveLine := 0
	for _, t := range all {
		switch {
		case t.Type == token.DirectiveType && len(first) == 0:
			directiveLine = t.Position.Line
		case t.Type == token.CommentType || t.Position.Line == directiveLine:
		case t.Type == token.DocumentHeaderType || t.Type == token.DocumentEndType:
			if len(first) > 0 {
				end = t
			}
		case end != nil:
			return first, end
		default:
			first = append(first, t)
		}
	}
	return first, nil
}

// checkNesting runs before the parser, whose cost grows with the square of the
// depth and which blames an unclosed bracket on a later line.
func checkNesting(tokens token.Tokens) *Mistake {
	var brackets []*token.Token
	var columns []int
	properties := 0
	for i, t := range tokens {
		switch t.Type {
		case token.InvalidType:
			return nil // the parser says what is wrong with it
		case token.MappingStartType, token.SequenceStartType:
			brackets = append(brackets, t)
		case token.MappingEndType, token.SequenceEndType:
			if len(brackets) == 0 {
				return &Mistake{t.Position.Line, fmt.Sprintf("this %s closes nothing", t.Value), "remove it, or quote the value that it is part of"}
			}
			open := brackets[len(brackets)-1]
			if (open.Type == token.MappingStartType) != (t.Type == token.MappingEndType) {
				return unclosed(open)
			}
			brackets = brackets[:len(brackets)-1]
		case token.SequenceEntryType, token.MappingKeyType, token.MappingValueType:
			properties = 0
			if len(brackets) > 0 {
				break
			}
			column := t.Position.Column
			if t.Type == token.MappingValueType && i > 0 {
				column = tokens[i-1].Position.Column
			}
			for len(columns) > 0 && columns[len(columns)-1] >= column {
				columns = columns[:len(columns)-1]
			}
			columns = append(columns, column)
		case token.CollectEntryType:
			properties = 0
		case token.TagType, token.AnchorType:
			properties++
		default:
		}
		if len(brackets)+len(columns)+properties > maxDepth {
			return &Mistake{t.Position.Line, fmt.Sprintf("values are nested more than %d deep", maxDepth), "check the brackets and the indentation above"}
		}
	}
	if len(brackets) > 0 {
		return unclosed(brackets[len(brackets)-1])
	}
	return nil
}

func unclosed(open *token.Token) *Mistake {
	closer := "]"
	if open.Type == token.MappingStartType {
		closer = "}"
	}
	return &Mistake{open.Position.Line, fmt.Sprintf("this %s is never closed", open.Value), "add the missing " + closer}
}

func explain(err error) Mistake {
	line, message := 1, err.Error()
	if syntax, ok := errors.AsType[yaml.Error](err); ok {
		message = syntax.GetMessage()
		if t := syntax.GetToken(); t != nil {
			line = max(t.Position.Line, 1)
		}
	}
	mend := generalMend
	switch {
	case strings.Contains(message, "escape"):
		mend = "put a value that holds a backslash in single quotes"
	case strings.Contains(message, "quote"):
		mend = "close the quote on the line where it opens"
	case strings.Contains(message, "must be specified"):
		mend = "separate entries with commas, and quote a value that holds any of { } [ ] ,"
	}
	message = strings.Join(strings.Fields(message), " ")
	return Mistake{line, fmt.Sprintf("this is not valid YAML (%.120s)", message), mend}
}
