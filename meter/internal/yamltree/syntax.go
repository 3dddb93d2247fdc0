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
	tokens = rejoinColons(tokens)
	if mistake := checkOutline(tokens); mistake != nil {
		return nil, append(mistakes, *mistake)
	}
	file, err := parser.Parse(tokens, 0, parser.AllowDuplicateMapKey())
	if err != nil {
		return nil, append(mistakes, explain(err, tokens))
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

func explain(err error, tokens token.Tokens) Mistake {
	for _, t := range tokens {
		if cause := mistyped(t.Value, t.Position.Line); cause != nil {
			return *cause
		}
	}
	line, message := 1, err.Error()
	if syntax, ok := errors.AsType[yaml.Error](err); ok {
		message = syntax.GetMessage()
		if t := syntax.GetToken(); t != nil {
			line = max(t.Position.Line, 1)
		}
	}
	mend := generalMend
	switch {
	case strings.Contains(message, "'`'"):
		mend = "remove the backticks, such as those of a Markdown fence"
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
