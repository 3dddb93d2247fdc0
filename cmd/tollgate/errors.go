package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
)

// An exitCode ends a command that has already said why.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprintf("exit code %d", int(c)) }

// report prints a command's error, and returns the code to exit with.
func report(err error) int {
	if code, said := errors.AsType[exitCode](err); said || err == nil {
		return int(code)
	}
	prefix := "tollgate: "
	if _, located := errors.AsType[catalogError](err); located {
		prefix = ""
	}
	fmt.Fprintf(os.Stderr, "%s%v\n", prefix, err)
	return 1
}

// mended says how to mend an error, unless it does so itself after a semicolon.
func mended(err error, mend string) error {
	if err == nil || strings.Contains(err.Error(), "; ") {
		return err
	}
	return fmt.Errorf("%w; %s", err, mend)
}

func errorLines(err error) []string {
	if err == nil {
		return nil
	}
	return strings.Split(strings.TrimSpace(err.Error()), "\n")
}
