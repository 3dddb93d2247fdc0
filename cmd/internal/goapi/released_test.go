package goapi

import (
	"flag"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

var refresh = flag.Bool("refresh", false, "write next.txt again")

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func readLines(t *testing.T, path string) []string {
	return strings.FieldsFunc(string(must(os.ReadFile(path))(t)), func(r rune) bool { return r == '\n' })
}

// A program that was written against a release still compiles, and no promise is made by accident.
func TestExportedNames(t *testing.T) {
	broken, added := must(Load(t.Context(), "../../.."))(t).Compare(readLines(t, "released.txt"))
	if len(broken) > 0 {
		t.Errorf("these were released, and are gone or changed:\n%s", strings.Join(broken, "\n"))
	}
	if *refresh {
		if err := os.WriteFile("next.txt", []byte(strings.Join(append(added, ""), "\n")), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if diff := cmp.Diff(strings.Join(readLines(t, "next.txt"), "\n"), strings.Join(added, "\n")); diff != "" {
		t.Errorf("the unreleased names have changed (-next.txt +code):\n%s\n"+
			"Each becomes a promise. Unexport it or move it under internal; or, if outsiders need it, run make schemas.", diff)
	}
}
