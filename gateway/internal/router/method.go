package router

import (
	"bytes"
	"errors"
	"slices"

	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
)

const maxOtherMethods = 4

var errManyMethods = errors.New("it names too many methods")

// OtherMethods lists the methods that a server may act on in place of a request's
// own: the same in capitals, and those named by the values of its override headers
// or by "_method" in its query. Only a request that has any allocates.
func OtherMethods(method []byte, overrides [][]byte, query []byte) (others [][]byte, err error) {
	add := func(other []byte) {
		other = bytes.ToUpper(bytes.TrimSpace(other))
		isNew := len(other) > 0 && !bytes.Equal(other, method) && !slices.ContainsFunc(others, func(m []byte) bool { return bytes.Equal(m, other) })
		if isNew && len(others) == maxOtherMethods {
			err = errManyMethods
		} else if isNew {
			others = append(others, other)
		}
	}
	if slices.ContainsFunc(method, func(c byte) bool { return 'a' <= c && c <= 'z' }) {
		add(method)
	}
	for _, value := range overrides {
		for item := range wire.Items(value) {
			add(item)
		}
	}
	// Only the start of each parameter is looked at. Some servers end one at ";" too.
	for i := range query {
		if i == 0 || query[i-1] == '&' || query[i-1] == ';' {
			if value, ok := methodParameter(query[i:]); ok {
				add(value)
			}
		}
	}
	return others, err
}

// methodParameter reads the parameter that query begins with, if it is "_method"
// in any case or escaping. PHP drops leading spaces and reads "." as "_", and
// "_method[]" is a list of them.
func methodParameter(query []byte) (value []byte, ok bool) {
	const name = "_method"
	for matched := 0; matched < len(name); {
		if len(query) == 0 {
			return nil, false
		}
		c, width := decode(query)
		switch query = query[width:]; {
		case matched == 0 && (c == ' ' || c == '+'):
		case matched == 0 && (c == '_' || c == '.'), matched > 0 && c|0x20 == name[matched]:
			matched++
		default:
			return nil, false
		}
	}
	if end := bytes.IndexAny(query, "&;#"); end >= 0 {
		query = query[:end]
	}
	rest, value, _ := bytes.Cut(query, []byte("="))
	if len(rest) > 0 {
		if c, _ := decode(rest); c != '[' && c != 0 {
			return nil, false
		}
	}
	return appendDecoded(nil, bytes.ReplaceAll(value, []byte("+"), []byte(" "))), true
}
