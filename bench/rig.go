package main

import (
	"bytes"
	"cmp"
	"context"
	"embed"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"text/template"

	"github.com/tollgate-gw/tollgate/bench/testbed"
)

//go:embed configs
var configs embed.FS

// A rig holds the files and processes of one turn.
type rig struct {
	*benchmark
	workload
	system    system
	profileTo string // a file, if the measured load is profiled

	dir       string
	processes []*testbed.Process
	charged   []charge
	closers   []func() error
}

// A charge is a process whose CPU time is the system's, and the figure it is shown as.
type charge struct {
	pid  int
	part figure
}

// onRig lends out a new rig, and leaves nothing of it behind.
func (b *benchmark) onRig(w workload, s system, use func(*rig) error) error {
	dir, err := os.MkdirTemp(b.dir, "turn")
	if err != nil {
		return err
	}
	w.orgs, w.routes = max(1, w.orgs), max(1, w.routes)
	w.connections, w.plan = cmp.Or(w.connections, 64), cmp.Or(w.plan, roomyPlan)
	r := &rig{benchmark: b, workload: w, system: s, dir: dir}
	if err = use(r); err != nil {
		err = fmt.Errorf("%w%s", err, r.logs())
	}
	for _, p := range slices.Backward(r.processes) {
		p.Kill()
	}
	for _, closer := range r.closers {
		err = errors.Join(err, closer())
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
	return p.PID(), addr, nil
}

// launchPart starts a part of the system under measurement.
func (r *rig) launchPart(part figure, start launcher) (pid int, addr string, err error) {
	cpu := r.systemCPU
	switch {
	case r.bothCPUs:
		cpu = r.both()
	case r.fixedRate && part == clickHouseMicros:
		cpu = r.loadCPU
	}
	if pid, addr, err = r.launch(cpu, start); err != nil {
		return 0, "", err
	}
	r.charged = append(r.charged, charge{pid, part})
	if cpu == r.loadCPU {
		// It stands for a machine of its own, so it must not delay the load or the API.
		_, err = command(context.Background(), "chrt", "--all-tasks", "--idle", "--pid", "0", strconv.Itoa(pid))
	}
	return pid, addr, err
}

// serve runs a handler in this program until the turn ends, and returns its address.
func (r *rig) serve(handler http.Handler) string {
	server := httptest.NewServer(handler)
	r.closers = append(r.closers, func() error {
		server.CloseClientConnections()
		server.Close()
		return nil
	})
	return server.Listener.Addr().String()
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
