package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
)

type output struct {
	JSON bool `help:"Print JSON, for scripts."`
}

// show prints a result as JSON or as tables.
func show[T any](o output, result T, tables ...table) error {
	if !o.JSON {
		return writeTables(os.Stdout, tables)
	}
	out := json.NewEncoder(os.Stdout)
	out.SetIndent("", "  ")
	return out.Encode(result)
}

// showEnded is for a call that answers with nothing.
func showEnded(o output, verb, org, id string) error {
	return show(o, struct {
		Org string `json:"org"`
		ID  string `json:"id"`
	}{org, id}, table{{verb + " " + id + " of " + org + "."}})
}

// A table is rows of cells, for people to read.
type table [][]string

func writeTables(out io.Writer, tables []table) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for i, t := range tables {
		if i > 0 {
			fmt.Fprintln(w)
		}
		for _, row := range t {
			cells := make([]string, len(row))
			for j, cell := range row {
				cells[j] = cmp.Or(printable(cell), "-")
			}
			fmt.Fprintln(w, strings.Join(cells, "\t"))
		}
	}
	return w.Flush()
}

// printable spells out what a terminal would act on, since names and reasons
// are other people's text.
func printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

func timeCell(t *time.Time) string {
	if t == nil || t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}

func limitCell(limit *int64) string {
	if limit == nil {
		return "unlimited"
	}
	return strconv.FormatInt(*limit, 10)
}
