package drills

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

var (
	full = flag.Bool("full", false, "run every drill, at its full length")
	seed = flag.Uint64("seed", 1, "chooses whom each fault strikes, and when")

	tollgate string // the binary
)

const repository = "../.."

func TestMain(m *testing.M) {
	ForgetSettings()
	code, err := buildAndRun(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(code)
}

func buildAndRun(m *testing.M) (code int, err error) {
	dir, err := os.MkdirTemp("", "tollgate-drills")
	if err != nil {
		return 1, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	tollgate = filepath.Join(dir, "tollgate")
	build := exec.Command("go", "build", "-tags", "drills", "-buildvcs=false", "-ldflags", "-s -w", "-o", tollgate, repository+"/cmd/tollgate")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return 1, fmt.Errorf("build tollgate: %w\n%s", err, output)
	}
	return Main(m), nil
}

// dependOnSources keeps go test from reusing a result after the gateway has
// changed: it watches the folders that a test has read.
func dependOnSources(t *testing.T) {
	for _, folder := range []string{"cmd", "gateway", "billing", "meter", "rollup"} {
		Check(t, filepath.WalkDir(filepath.Join(repository, folder), func(_ string, _ fs.DirEntry, err error) error { return err }))
	}
}

func fullOnly(t *testing.T) {
	if !*full {
		t.Skip("make drills runs this one")
	}
	t.Parallel()
}

// length picks between the short run's figure and the full run's.
func length[T any](short, long T) T {
	if *full {
		return long
	}
	return short
}
