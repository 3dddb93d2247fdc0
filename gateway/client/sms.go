package client

import (
	"strings"
	"unicode/utf16"
)

// The GSM 03.38 default alphabet, and its extension table, whose characters are
// sent after an escape.
const (
	gsmBasic = "@£$¥èéùìòÇ\nØø\rÅåΔ_ΦΓΛΩΠΨΣΘΞÆæßÉ !\"#¤%&'()*+,-./0123456789:;<=>?" +
		"¡ABCDEFGHIJKLMNOPQRSTUVWXYZÄÖÑÜ§¿abcdefghijklmnopqrstuvwxyzäöñüà"
	gsmExtension = "\f^{}\\[~]|€"
)

// An smsEncoding says how many units fit in a message sent whole, and in each
// part of one that is split, where a header takes some of the room.
type smsEncoding struct {
	whole, part int
	units       func(rune) int
}

// SMSSegments counts the segments that text is sent in, and 0 for no text. One
// character outside the GSM alphabet makes the whole of it UTF-16.
func SMSSegments(text string) int64 {
	if text == "" {
		return 0
	}
	encoding := smsEncoding{whole: 160, part: 153, units: septets}
	if strings.ContainsFunc(text, func(r rune) bool { return septets(r) == 0 }) {
		encoding = smsEncoding{whole: 70, part: 67, units: utf16.RuneLen}
	}
	total, filled, parts := 0, 0, int64(1)
	for _, r := range text {
		units := encoding.units(r)
		if filled+units > encoding.part { // a character of two units moves on whole
			parts, filled = parts+1, 0
		}
		total, filled = total+units, filled+units
	}
	if total <= encoding.whole {
		return 1
	}
	return parts
}

// septets is 0 for a character that the GSM alphabet lacks.
func septets(r rune) int {
	switch {
	case strings.ContainsRune(gsmBasic, r):
		return 1
	case strings.ContainsRune(gsmExtension, r):
		return 2
	default:
		return 0
	}
}
