package client

import (
	"strings"
	"testing"
	"unicode/utf8"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestSMSSegments(t *testing.T) {
	times := strings.Repeat
	Equal(t, "the alphabet, less its escape", utf8.RuneCountInString(gsmBasic), 127)
	for _, c := range []struct {
		name, text string
		want       int64
	}{
		{"no text", "", 0},
		{"a full GSM message", times("é", 160), 1},
		{"one more", times("a", 161), 2},
		{"two full parts", times("a", 306), 2},
		{"one more than two parts", times("a", 307), 3},
		{"extension characters that fit", times("€", 80), 1},
		{"an extension character counts twice", times("a", 159) + "{", 2},
		{"an extension character that ends a part", times("a", 151) + "€" + times("a", 153), 2},
		{"an extension character is not split", times("a", 152) + "€" + times("a", 152), 3},
		{"a full UTF-16 message", times("あ", 70), 1},
		{"one character changes the encoding", times("a", 70) + "`", 2},
		{"an extension character is one UTF-16 unit", times("€", 69) + "あ", 1},
		{"two full UTF-16 parts", times("あ", 134), 2},
		{"one more than two UTF-16 parts", times("あ", 135), 3},
		{"surrogate pairs that fit", times("😀", 35), 1},
		{"a surrogate pair is not split", times("😀", 67), 3},
		{"a broken byte is a replacement character", times("a", 70) + "\xff", 2},
	} {
		Equal(t, c.name, SMSSegments(c.text), c.want)
	}
}
