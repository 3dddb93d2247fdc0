// Package yamltree reads a YAML file into a tree that keeps each value's line
// and its text as typed, so that the caller, and not YAML's guess at a type,
// decides what 010 or 0.1 means. Aliases and merge keys are already resolved.
package yamltree

// The bounds on a file, so that a wrong one is refused quickly.
const (
	MaxBytes = 1 << 20
	maxDepth = 32
	// maxEntries bounds one list or mapping.
	maxEntries = 5000
	// maxValues counts a value once for each alias that reaches it.
	maxValues = 500_000
	// maxValueBytes bounds what an alias of one value can cost.
	maxValueBytes = 2048
)

// A Kind is the shape of a value.
type Kind int

// The kinds. Broken stands for a value whose mistake is already reported.
const (
	Null Kind = iota
	Scalar
	List
	Mapping
	Broken
)

// A Node is one value. The aliases of an anchor share its items and entries.
type Node struct {
	Kind    Kind
	Line    int
	Text    string
	Quoted  bool // marked as text by quotes, a block or !!str
	Items   []*Node
	Entries []Entry // in the file's order, repeated keys included
}

// An Entry is one key of a mapping.
type Entry struct {
	Key    string
	Line   int
	Value  *Node
	Merged bool // brought in by <<
}

// A Mistake says what is wrong on a line and how to mend it.
type Mistake struct {
	Line       int
	What, Mend string
}

// Read returns the file's one document. The root is Broken when the mistakes
// leave nothing to read.
func Read(data []byte) (*Node, []Mistake) {
	broken := &Node{Kind: Broken, Line: 1}
	text, mistake := decode(data)
	if mistake != nil {
		return broken, []Mistake{*mistake}
	}
	body, mistakes := parse(text)
	if body == nil && len(mistakes) > 0 {
		return broken, mistakes
	}
	b := builder{anchors: map[string]anchor{}, mistakes: mistakes}
	root := b.build(body, 1)
	if b.overgrown {
		return broken, b.mistakes
	}
	return root, b.mistakes
}
