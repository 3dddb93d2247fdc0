package main

import (
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/mattn/go-isatty"
)

type progressBar struct {
	out   io.Writer
	total int
	unit  string
}

// newProgressBar draws on standard error, and only if that is a terminal.
func newProgressBar(total int, unit string) progressBar {
	if !isatty.IsTerminal(os.Stderr.Fd()) {
		return progressBar{out: io.Discard}
	}
	return progressBar{os.Stderr, total, unit}
}

func (b progressBar) draw(done int) {
	const width = 30
	done = min(done, b.total) // there may be more by now than were counted
	fmt.Fprintf(b.out, "\r[%-*s] %d of %d %s", width, strings.Repeat("#", width*done/max(1, b.total)), done, b.total, b.unit)
}

func (b progressBar) erase() { fmt.Fprint(b.out, "\r\x1b[K") }
