package yamltree

import (
	"fmt"
	"strings"

	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/token"
)

// A builder turns the library's syntax tree into Nodes.
type builder struct {
	anchors   map[string]anchor
	values    int
	overgrown bool
	mistakes  []Mistake
}

type anchor struct {
	node   *Node
	values int // how many an alias of it adds
}

func (b *builder) refuse(line int, what, mend string) *Node {
	b.mistakes = append(b.mistakes, Mistake{line, what, mend})
	return &Node{Kind: Broken, Line: line}
}

// build converts n. An absent value is given the line of its parent.
func (b *builder) build(n ast.Node, line int) *Node {
	if _, null := n.(*ast.NullNode); null || n == nil || n.GetToken() == nil {
		return &Node{Kind: Null, Line: line}
	}
	line = max(n.GetToken().Position.Line, 1)
	if !b.grow(1, line) {
		return &Node{Kind: Broken, Line: line}
	}
	switch n := n.(type) {
	case *ast.MappingNode:
		return b.mapping(n, line)
	case *ast.MappingValueNode:
		return b.mapping(&ast.MappingNode{Values: []*ast.MappingValueNode{n}}, line)
	case *ast.SequenceNode:
		list := &Node{Kind: List, Line: line}
		for _, item := range n.Values {
			list.Items = append(list.Items, b.build(item, line))
		}
		return list
	case *ast.AnchorNode:
		before := b.values
		node := b.build(n.Value, line)
		b.anchors[n.Name.GetToken().Value] = anchor{node, b.values - before}
		return node
	case *ast.AliasNode:
		return b.alias(n.Value.GetToken().Value, line)
	case *ast.MappingKeyNode:
		return b.build(n.Value, line)
	case *ast.TagNode:
		switch n.Start.Value {
		case "!!str":
			return quoted(b.build(n.Value, line))
		case "!!int", "!!float", "!!bool", "!!null", "!!map", "!!seq":
			return b.build(n.Value, line)
		}
		return b.refuse(line, fmt.Sprintf("the tag %.40q is not supported", n.Start.Value), "write the value itself")
	case *ast.LiteralNode:
		return quoted(b.scalar(n.Value.Value, line))
	default:
		node := b.scalar(n.GetToken().Value, line)
		node.Quoted = n.GetToken().Indicator == token.QuotedScalarIndicator
		return node
	}
}

func quoted(node *Node) *Node {
	node.Quoted = true
	return node
}

func (b *builder) grow(values, line int) bool {
	b.values += values
	if b.values > maxValues && !b.overgrown {
		b.overgrown = true
		b.refuse(line, fmt.Sprintf("the file holds more than %d values once its aliases are expanded", maxValues), "use fewer aliases within anchors")
	}
	return !b.overgrown
}

func (b *builder) alias(name string, line int) *Node {
	target, ok := b.anchors[name]
	if !ok {
		return b.refuse(line, fmt.Sprintf("the alias *%.64s has no anchor before it", name), fmt.Sprintf("mark an earlier value with &%.64s", name))
	}
	if !b.grow(target.values, line) {
		return &Node{Kind: Broken, Line: line}
	}
	node := *target.node
	node.Line = line
	return &node
}

func (b *builder) scalar(text string, line int) *Node {
	if m := mistyped(text, line); m != nil {
		return b.refuse(line, m.What, m.Mend)
	}
	return &Node{Kind: Scalar, Line: line, Text: strings.TrimSpace(text)}
}

func (b *builder) mapping(n *ast.MappingNode, line int) *Node {
	node := &Node{Kind: Mapping, Line: line}
	own := map[string]bool{}
	merges := map[int][]Entry{} // by the index of the entry that each comes before
	for _, pair := range n.Values {
		if pair.Key.IsMergeKey() {
			entries, ok := b.merged(b.build(pair.Value, line))
			if !ok {
				node.Kind = Broken
			}
			merges[len(node.Entries)] = append(merges[len(node.Entries)], entries...)
			continue
		}
		if last := len(node.Entries) - 1; n.IsFlowStyle && last >= 0 && continuesNumber(node.Entries[last].Value, pair) {
			node.Entries[last].Value.Text += "," + pair.Key.GetToken().Value
			continue
		}
		key := b.key(pair.Key, line)
		value := b.build(pair.Value, key.Line)
		if key.Kind == Broken {
			node.Kind = Broken
			continue
		}
		own[key.Text] = true
		node.Entries = append(node.Entries, Entry{Key: key.Text, Line: key.Line, Value: value})
	}
	if len(merges) > 0 {
		node.Entries = interleave(node.Entries, merges, own)
	}
	return node
}

func (b *builder) key(n ast.Node, line int) *Node {
	if _, null := n.(*ast.NullNode); null {
		return b.scalar(n.GetToken().Value, n.GetToken().Position.Line)
	}
	key := b.build(n, line)
	if key.Kind != Scalar && key.Kind != Broken {
		return b.refuse(key.Line, "this key is not a name", "write key: value")
	}
	return key
}

// continuesNumber reports whether pair is the 000 of {limit: 100,000}, which
// YAML reads as a key with no value.
func continuesNumber(before *Node, pair *ast.MappingValueNode) bool {
	key := pair.Key.GetToken()
	_, bare := pair.Value.(*ast.NullNode)
	if !bare || before.Kind != Scalar || before.Text == "" || len(before.Text) > maxValueBytes || key.Origin == "" {
		return false
	}
	// Origin includes the space before a token, and with one it is no number.
	return isDigit(before.Text[len(before.Text)-1]) && isDigit(key.Origin[0]) &&
		(key.Next == nil || key.Next.Type != token.MappingValueType)
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// merged returns the entries that a << key brings in.
func (b *builder) merged(source *Node) (entries []Entry, ok bool) {
	sources := []*Node{source}
	if source.Kind == List {
		sources = source.Items
	}
	earlier := map[string]bool{}
	for _, s := range sources {
		if s.Kind != Mapping {
			if s.Kind != Broken {
				b.refuse(s.Line, "<< can only merge mappings", "write <<: *name, where &name marks a mapping")
			}
			return nil, false
		}
		for _, e := range s.Entries {
			if e.Merged = true; !earlier[e.Key] {
				entries = append(entries, e)
			}
		}
		for _, e := range s.Entries {
			earlier[e.Key] = true
		}
	}
	return entries, true
}

// interleave puts merged entries where their << stood, since order can matter,
// and leaves out those that the mapping sets itself.
func interleave(entries []Entry, merges map[int][]Entry, own map[string]bool) []Entry {
	var all []Entry
	for i := 0; i <= len(entries); i++ {
		for _, e := range merges[i] {
			if !own[e.Key] {
				all = append(all, e)
			}
		}
		if i < len(entries) {
			all = append(all, entries[i])
		}
	}
	return all
}
