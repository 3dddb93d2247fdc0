package yamltree

import (
	"bytes"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"golang.org/x/text/encoding"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// plainSpacing undoes what editors and pasting from a web page do unseen.
var plainSpacing = strings.NewReplacer(
	"\r\r\n", "\n", "\r\n", "\n", "\r", "\n",
	"\u00a0", " ", "\u202f", " ", "\u2009", " ",
	"\ufeff", "", "\u200b", "",
)

// decode returns the file as UTF-8 with plain spaces and line feeds. Bytes of
// a legacy code page become U+FFFD, which does no harm in a comment.
func decode(data []byte) (string, *Mistake) {
	if len(data) > MaxBytes {
		return "", &Mistake{1, fmt.Sprintf("the file is larger than %d MiB", MaxBytes>>20), "check that it is the right file, or share repeated parts with anchors"}
	}
	decoded, err := encodingOf(data).NewDecoder().Bytes(data)
	if err != nil {
		return "", &Mistake{1, "the file is not text", "save it as UTF-8"}
	}
	// DOS tools end a file with Ctrl-Z.
	lines := strings.Split(plainSpacing.Replace(strings.TrimRight(string(decoded), "\x1a")), "\n")
	for i, line := range lines {
		content := strings.TrimLeft(line, " \t")
		indent := line[:len(line)-len(content)]
		switch {
		case strings.HasPrefix(content, "\u3000"):
			return "", &Mistake{i + 1, "the line is indented with a full-width space", "indent the whole file with plain spaces"}
		case content == "" || content[0] == '#':
			indent = strings.ReplaceAll(indent, "\t", " ")
		case strings.Contains(indent, "\t"):
			return "", &Mistake{i + 1, "the line is indented with a tab, which YAML forbids", "indent the whole file with spaces"}
		}
		// The YAML library takes a tab between tokens for part of a value.
		content = strings.ReplaceAll(content, "\t", " ")
		if at := strings.IndexFunc(content, unicode.IsControl); at >= 0 {
			return "", &Mistake{i + 1, fmt.Sprintf("the line holds the control character %U", []rune(content[at:])[0]), "remove it, and save the file as UTF-8 text"}
		}
		lines[i] = strings.TrimRight(indent+content, " ")
	}
	return strings.Join(lines, "\n") + "\n", nil
}

// encodingOf follows YAML's rule: a byte-order mark, or else the zero bytes
// around the first character.
func encodingOf(data []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	zeroAt := func(i int) bool { return len(data) > i && data[i] == 0 }
	switch {
	case zeroAt(0) && zeroAt(1):
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case zeroAt(2) && zeroAt(3):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case starts("\xfe\xff") || zeroAt(0):
		return utf.UTF16(utf.BigEndian, utf.UseBOM)
	case starts("\xff\xfe") || zeroAt(1):
		return utf.UTF16(utf.LittleEndian, utf.UseBOM)
	default:
		return utf.UTF8
	}
}

// mistyped finds what a code page, a word processor or an East Asian keyboard
// has put in place of the character that was meant.
func mistyped(text string, line int) *Mistake {
	switch {
	case strings.ContainsRune(text, unicode.ReplacementChar):
		return &Mistake{line, fmt.Sprintf("%.64q holds bytes that are not UTF-8", text), "save the file as UTF-8"}
	case strings.IndexAny(text, "“”„‘’") == 0:
		return &Mistake{line, fmt.Sprintf("%.64q has curly quotes, which YAML takes for part of the value", text), `use straight quotes (")`}
	case strings.HasPrefix(text, "– ") || strings.HasPrefix(text, "• "):
		return &Mistake{line, fmt.Sprintf("%.64q starts with a dash or a bullet that YAML does not know", text), `start a list's item with "- "`}
	case wideColon.MatchString(text):
		return &Mistake{line, fmt.Sprintf("%.64q has a full-width colon", text), `follow a key with ": "`}
	}
	return nil
}

var wideColon = regexp.MustCompile(`^[\w.-]+：`)
