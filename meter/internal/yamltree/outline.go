package yamltree

import (
	"fmt"

	"github.com/goccy/go-yaml/token"
)

// An outline follows the lists and mappings that are open at a token.
type outline struct {
	blocks   []collection // opened by indentation
	brackets []collection
	// properties counts the tags and anchors on one value; each nests it deeper.
	properties int
}

type collection struct {
	start   *token.Token
	entries int
}

// checkOutline runs before the parser, whose cost grows with the square of the
// depth and of a mapping's length, and which blames an unclosed bracket on a
// later line.
func checkOutline(tokens token.Tokens) *Mistake {
	var o outline
	for i, t := range tokens {
		if t.Type == token.InvalidType {
			return nil // the parser starts by saying what is wrong with it
		}
		if len(t.Value) > maxValueBytes {
			return &Mistake{t.Position.Line, fmt.Sprintf("the value %.20q... is longer than %d bytes", t.Value, maxValueBytes), "shorten it, or close its quote"}
		}
		if mistake := o.follow(t, tokens[max(i-1, 0)]); mistake != nil {
			return mistake
		}
		if len(o.blocks)+len(o.brackets)+o.properties > maxDepth {
			return &Mistake{t.Position.Line, fmt.Sprintf("values are nested more than %d deep", maxDepth), "check the brackets and the indentation above"}
		}
	}
	if len(o.brackets) > 0 {
		return unclosed(o.brackets[len(o.brackets)-1].start)
	}
	return nil
}

func (o *outline) follow(t, previous *token.Token) *Mistake {
	switch t.Type {
	case token.MappingStartType, token.SequenceStartType:
		o.brackets = append(o.brackets, collection{start: t, entries: 1})
	case token.MappingEndType, token.SequenceEndType:
		return o.close(t)
	case token.SequenceEntryType, token.MappingKeyType:
		return o.enterBlock(t)
	case token.MappingValueType:
		return o.enterBlock(previous)
	case token.CollectEntryType:
		o.properties = 0
		if len(o.brackets) > 0 {
			return o.brackets[len(o.brackets)-1].count()
		}
	case token.TagType, token.AnchorType:
		o.properties++
	default:
	}
	return nil
}

// enterBlock notes an entry that starts at a key or a dash.
func (o *outline) enterBlock(t *token.Token) *Mistake {
	o.properties = 0
	if len(o.brackets) > 0 {
		return nil
	}
	last := len(o.blocks) - 1
	for ; last >= 0 && o.blocks[last].start.Position.Column > t.Position.Column; last-- {
		o.blocks = o.blocks[:last]
	}
	if last < 0 || o.blocks[last].start.Position.Column < t.Position.Column {
		o.blocks = append(o.blocks, collection{start: t})
	}
	return o.blocks[len(o.blocks)-1].count()
}

func (o *outline) close(t *token.Token) *Mistake {
	last := len(o.brackets) - 1
	if last < 0 {
		return &Mistake{t.Position.Line, fmt.Sprintf("this %s closes nothing", t.Value), "remove it, or quote the value that it is part of"}
	}
	open := o.brackets[last].start
	if (open.Type == token.MappingStartType) != (t.Type == token.MappingEndType) {
		return unclosed(open)
	}
	o.brackets = o.brackets[:last]
	return nil
}

func (c *collection) count() *Mistake {
	if c.entries++; c.entries > maxEntries {
		return &Mistake{c.start.Position.Line, fmt.Sprintf("the list or mapping that starts here has more than %d entries", maxEntries), "remove or combine some"}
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
