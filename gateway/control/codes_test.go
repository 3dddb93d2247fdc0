package control

import (
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
)

// Some errors take a fault to bring about, so this looks where they are made.
func TestOpenAPIListsTheCodesInTheSourceAndNoOthers(t *testing.T) {
	made := []string{"BadRequest " + invalidRequest}
	for _, cause := range []meter.Cause{meter.BillingRequired, meter.ModuleDisabled, meter.Unavailable} {
		p := problem.FromRefusal(&meter.Refusal{Cause: cause})
		made = append(made, responseName(p.Status)+" "+p.Code)
	}
	for _, match := range findInSource(t, ".", `problem\.New\(http\.Status(\w+), "(\w+)"`) {
		if match[2] != errBadPass.Code { // only pages show it
			made = append(made, match[1]+" "+match[2])
		}
	}
	for _, match := range findInSource(t, "../../billing", `(?:[cC]onflict\(|ConflictError\{(?:Code: )?)"(\w+)"`) {
		made = append(made, responseName(http.StatusConflict)+" "+match[1])
	}
	var listed []string
	for status, codes := range problemCodes {
		for _, c := range codes {
			listed = append(listed, responseName(status)+" "+c.name)
		}
	}
	slices.Sort(made)
	slices.Sort(listed)
	Equal(t, "problemCodes", listed, slices.Compact(made))
}

func findInSource(t *testing.T, folder, pattern string) (matches [][]string) {
	wanted := regexp.MustCompile(pattern)
	Check(t, filepath.WalkDir(folder, func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
			matches = append(matches, wanted.FindAllStringSubmatch(string(Must(os.ReadFile(path))(t)), -1)...)
		}
		return err
	}))
	return matches
}
