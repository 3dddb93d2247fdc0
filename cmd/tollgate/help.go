package main

import (
	_ "embed"
	"fmt"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

//go:embed examples.txt
var examples string

// askingForHelp reads "tollgate" and "tollgate help org" as their --help.
func askingForHelp(args []string) []string {
	if len(args) > 0 && args[0] != "help" {
		return args
	}
	return slices.Concat(args[min(1, len(args)):], []string{"--help"})
}

func printHelp(options kong.HelpOptions, ctx *kong.Context) error {
	if err := kong.DefaultHelpPrinter(options, ctx); err != nil {
		return err
	}
	lines := slices.Concat(examplesOf("init")[:1], examplesOf("demo")[:1], examplesOf("explain")[:1])
	if command := ctx.Selected(); command != nil {
		lines = examplesOf(command.Path())
	}
	_, err := fmt.Fprintf(ctx.Stdout, "\nExamples:\n  %s\n", strings.Join(lines, "\n  "))
	return err
}

// examplesOf takes a command such as "key" or "key create".
func examplesOf(command string) []string {
	return slices.DeleteFunc(strings.Split(examples, "\n"), func(line string) bool {
		return !strings.HasPrefix(line+" ", "tollgate "+command+" ")
	})
}
