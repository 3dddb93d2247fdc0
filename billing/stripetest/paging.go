package stripetest

import (
	"fmt"
	"net/http"
	"slices"
)

const (
	defaultPageSize = 10
	largestPageSize = 100
)

type listed interface{ cursor() string }

type list[T listed] struct {
	Object  string `json:"object"`
	URL     string `json:"url"`
	Data    []T    `json:"data"`
	HasMore bool   `json:"has_more"`
}

type paging struct {
	url, after, before string
	size               int
}

func readPaging(r *http.Request, f *form) paging {
	p := paging{url: r.URL.Path, after: f.text("starting_after", longestText), before: f.text("ending_before", longestText)}
	size := f.integer("limit", defaultPageSize)
	if size < 1 || size > largestPageSize {
		f.reject("limit", "parameter_invalid_integer", fmt.Sprintf("Invalid limit: must be between 1 and %d.", largestPageSize))
	}
	if p.after != "" && p.before != "" {
		f.reject("ending_before", "parameters_exclusive", "You may only specify one of these parameters: ending_before, starting_after.")
	}
	p.size = int(size)
	return p
}

// page answers with the part of a list that was asked for.
func page[T listed](p paging, newestFirst []T) reply {
	position := func(id string) int {
		return slices.IndexFunc(newestFirst, func(item T) bool { return item.cursor() == id })
	}
	var from, to int
	var more bool
	if p.before != "" {
		if to = position(p.before); to < 0 {
			return noSuch(http.StatusBadRequest, "object", "ending_before", p.before)
		}
		from = max(0, to-p.size)
		more = from > 0
	} else {
		if from = position(p.after) + 1; from == 0 && p.after != "" {
			return noSuch(http.StatusBadRequest, "object", "starting_after", p.after)
		}
		to = min(len(newestFirst), from+p.size)
		more = to < len(newestFirst)
	}
	data := append([]T{}, newestFirst[from:to]...) // an empty page is [], not null
	return jsonReply(http.StatusOK, list[T]{Object: "list", URL: p.url, Data: data, HasMore: more})
}
