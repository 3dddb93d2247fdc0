// Package goapi lists a module's exported Go names, one promise to a line, as
// Go's own api files do. Its test holds the code to released.txt.
//
// It sees through aliases: a type that has moved to an internal package is
// listed, with its fields and methods, under the name that programs use for it.
package goapi

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
)

// A Module is the packages of a module that other programs may import.
type Module struct {
	path     string
	packages []*types.Package
}

// Load compiles the module in dir, and reads the types that the compiler exports.
func Load(ctx context.Context, dir string) (*Module, error) {
	list := exec.CommandContext(ctx, "go", "list", "-json=Dir,ImportPath,Name,Module,GoFiles", "./...")
	all, err := runList(list, dir)
	if err != nil {
		return nil, err
	}
	m, args := &Module{}, []string{"list", "-export", "-json=ImportPath,Export"}
	for _, p := range all {
		// go test keeps a result until something that the test itself has read changes.
		if _, err := os.ReadDir(p.Dir); err != nil {
			return nil, err
		}
		if m.path = p.Module.Path; p.Name != "main" && len(p.GoFiles) > 0 && m.promises(p.ImportPath) {
			args = append(args, p.ImportPath)
		}
	}
	compiled, err := runList(exec.CommandContext(ctx, "go", args...), dir)
	if err != nil {
		return nil, err
	}
	files := map[string]string{}
	for _, p := range compiled {
		files[p.ImportPath] = p.Export
	}
	exports := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for _, p := range compiled {
		pkg, err := exports.Import(p.ImportPath)
		if err != nil {
			return nil, err
		}
		m.packages = append(m.packages, pkg)
	}
	return m, nil
}

type listedPackage struct {
	Dir, ImportPath, Name, Export string
	GoFiles                       []string
	Module                        struct{ Path string }
}

func runList(list *exec.Cmd, dir string) (packages []listedPackage, err error) {
	var complaints bytes.Buffer
	list.Dir, list.Stderr, list.Env = dir, &complaints, append(os.Environ(), "CGO_ENABLED=0")
	out, err := list.Output()
	if err != nil {
		return nil, fmt.Errorf("go list: %w: %s", err, &complaints)
	}
	for reader := json.NewDecoder(bytes.NewReader(out)); reader.More(); {
		var p listedPackage
		if err := reader.Decode(&p); err != nil {
			return nil, err
		}
		packages = append(packages, p)
	}
	return packages, nil
}

func (m *Module) has(path string) bool { return strings.HasPrefix(path, m.path+"/") }

func (m *Module) short(path string) string { return strings.TrimPrefix(path, m.path+"/") }

// promises is false for a package that outsiders cannot import, or are told not to.
func (m *Module) promises(path string) bool {
	folders := strings.Split(m.short(path), "/")
	return folders[0] != "bench" && !slices.Contains(folders, "internal")
}
