package usagefile

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

const (
	maxRowBytes = 1 << 20
	// A longer line is passed on in pieces, since a whole JSON array may be on one.
	pieceBytes = 64 << 10
)

// decode gives a file as UTF-8 with plain line ends. What the file's first bytes
// show outranks the name.
func decode(file io.Reader, name string) (*checkedText, error) {
	raw := bufio.NewReader(file)
	start, _ := raw.Peek(4) // the next read meets any error again
	var from encoding.Encoding
	switch has := func(prefix string) bool { return bytes.HasPrefix(start, []byte(prefix)) }; {
	case has("PK\x03\x04"), has("\xd0\xcf\x11\xe0"), has("\x1f\x8b"):
		return nil, errors.New("it is a workbook or an archive; unpack it, or save it as CSV")
	case has("\xff\xfe\x00\x00"), has("\x00\x00\xfe\xff"):
		from = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case has("\xff\xfe"), has("\xfe\xff"), bytes.IndexByte(start, 0) == 1:
		from = utf16.UTF16(utf16.LittleEndian, utf16.UseBOM)
	case has("\x00"):
		from = utf16.UTF16(utf16.BigEndian, utf16.UseBOM)
	case has("\ufeff"), name == "":
		from = encoding.Nop
	default:
		if from, _ = ianaindex.IANA.Encoding(name); from == nil {
			from, _ = htmlindex.Get(name)
		}
		if from == nil {
			return nil, fmt.Errorf("--encoding: there is no %q; try one such as windows-1252, cp850, macintosh or shift_jis", name)
		}
	}
	t := &checkedText{lines: bufio.NewScanner(transform.NewReader(raw, from.NewDecoder())), decoded: from != encoding.Nop, line: 1}
	t.lines.Buffer(nil, maxRowBytes)
	t.lines.Split(t.split)
	return t, nil
}

// split gives a line, or whole characters of a long one.
func (t *checkedText) split(data []byte, atEOF bool) (advance int, piece []byte, err error) {
	if t.partial = len(data) > pieceBytes && !bytes.ContainsAny(data[:pieceBytes], "\r\n"); !t.partial {
		return splitLines(data, atEOF)
	}
	end := pieceBytes
	for end > pieceBytes-utf8.UTFMax && !utf8.RuneStart(data[end]) {
		end--
	}
	return end, data[:end], nil
}

// splitLines ends a line at LF, at CR, or at any number of CRs and an LF.
func splitLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := bytes.IndexAny(data, "\r\n")
	if end < 0 && atEOF && len(data) > 0 {
		return len(data), data, nil
	} else if end < 0 {
		return 0, nil, nil
	}
	switch rest := bytes.TrimLeft(data[end:], "\r"); {
	case len(rest) == 0 && !atEOF:
		return 0, nil, nil
	case len(rest) > 0 && rest[0] == '\n':
		return len(data) - len(rest) + 1, data[:end], nil
	default:
		return end + 1, data[:end], nil
	}
}

// checkedText passes on lines until one is not text in the file's encoding.
type checkedText struct {
	lines     *bufio.Scanner
	decoded   bool // so a byte that meant nothing has become U+FFFD
	anyLength bool // its reader bounds a row by itself
	line      int
	length    int  // of the line so far
	partial   bool // the line goes on after the latest piece
	unread    bytes.Buffer
	err       error
}

func (t *checkedText) Read(p []byte) (int, error) {
	if t.unread.Len() == 0 && t.err == nil {
		t.err = t.next()
	}
	if t.unread.Len() == 0 {
		return 0, t.err
	}
	return t.unread.Read(p)
}

func (t *checkedText) next() error {
	more := t.lines.Scan()
	line := t.lines.Bytes()
	if t.length == 0 {
		line = bytes.TrimPrefix(line, []byte("\ufeff")) // files that were joined have several
	}
	if t.length += len(line); (t.length > maxRowBytes && !t.anyLength) || errors.Is(t.lines.Err(), bufio.ErrTooLong) {
		return &LineError{t.line, fmt.Errorf("it is longer than %d bytes; put each event on a line of its own", maxRowBytes)}
	}
	if !more {
		return cmp.Or(t.lines.Err(), io.EOF)
	}
	if !utf8.Valid(line) || (t.decoded && bytes.ContainsRune(line, utf8.RuneError)) {
		return &LineError{t.line, errors.New("its text is in another encoding; name the file's, such as --encoding windows-1252, or save it as UTF-8")}
	}
	if t.unread.Write(line); t.partial {
		return nil
	}
	t.line, t.length = t.line+1, 0
	return t.unread.WriteByte('\n')
}

// blank takes in what editors leave unseen: spaces that do not break or have no
// width, and the end-of-file mark of DOS.
func blank(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' || r == '\x1a' }

func trim(text string) string { return strings.TrimFunc(text, blank) }
