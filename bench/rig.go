package main

import (
	"bytes"
	"embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"text/template"

	"github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/bench/testbed"
)

//go:embed configs
var configs embed.FS

type benchmark struct {
	options
	placement
}

// A rig holds the files and processes of one turn.
type rig struct {
	benchmark
	dir       string
	processes []*testbed.Process
	charged   []int // the processes whose CPU time is the system's
	clients   []*redis.Client
}

// onRig lends out a new rig, and leaves nothing of it behind.
func (b benchmark) onRig(use func(*rig) error) error {
	dir, err := os.MkdirTemp("", "tollgate-bench")
	if err != nil {
		return err
	}
	r := &rig{benchmark: b, dir: dir}
	if err = use(r); err != nil {
		err = fmt.Errorf("%w%s", err, r.logs())
	}
	for _, client := range r.clients {
		err = errors.Join(err, client.Close())
	}
	for _, p := range slices.Backward(r.processes) {
		p.Kill()
	}
	return errors.Join(err, os.RemoveAll(dir))
}

// logs is the end of what each process has printed.
func (r *rig) logs() string {
	const tail = 1500
	var text string
	for _, p := range r.processes {
		if output := p.Output(); output != "" {
			text += fmt.Sprintf("\n--- process %d\n%s", p.PID(), output[max(0, len(output)-tail):])
		}
	}
	return text
}

// A launcher starts a server in a directory of its own, and returns its address.
type launcher func(dir, cpu string) (*testbed.Process, string, error)

func (r *rig) launch(cpu string, start launcher) (pid int, addr string, err error) {
	dir, err := os.MkdirTemp(r.dir, "server")
	if err != nil {
		return 0, "", err
	}
	p, addr, err := start(dir, cpu)
	if err != nil {
		return 0, "", err
	}
	r.processes = append(r.processes, p)
	if cpu == r.systemCPU {
		r.charged = append(r.charged, p.PID())
	}
	return p.PID(), addr, nil
}

// render fills in embedded templates, and writes them to dir under the first one's name.
func render[Settings any](dir string, settings Settings, names ...string) (path string, err error) {
	var patterns []string
	for _, name := range names {
		patterns = append(patterns, "configs/"+name)
	}
	t, err := template.ParseFS(configs, patterns...)
	if err != nil {
		return "", err
	}
	var text bytes.Buffer
	if err := t.Execute(&text, settings); err != nil {
		return "", err
	}
	path = filepath.Join(dir, names[0])
	return path, os.WriteFile(path, text.Bytes(), 0o600)
}
