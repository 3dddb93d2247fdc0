// Package testbed runs real servers on loopback for tests and benchmarks, and
// has the clock and the faulty network link that tests control. It imports
// nothing from Tollgate, so every package's tests can use it.
package testbed

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	startPatience = 60 * time.Second
	stopPatience  = 20 * time.Second
)

// A Process is a server that this program started.
type Process struct {
	Command Command // starts it again

	cmd    *exec.Cmd
	log    string
	exited chan struct{}
}

// A Command says how to start a server.
type Command struct {
	Args []string
	Env  []string // added to this program's
	Dir  string   // where it runs and logs
	Addr string   // it is ready once this accepts a connection
	CPU  string   // the CPUs to pin it to, as taskset lists them; empty for all
}

// Start runs the command and waits until it is ready.
func Start(c Command) (*Process, error) {
	path, err := Find(c.Args[0])
	if err != nil {
		return nil, err
	}
	args := slices.Concat([]string{path}, c.Args[1:])
	if c.CPU != "" {
		args = slices.Concat([]string{"taskset", "-c", c.CPU}, args)
	}
	log, err := os.CreateTemp(c.Dir, filepath.Base(path)+"-*.log")
	if err != nil {
		return nil, err
	}
	defer log.Close()
	p := &Process{Command: c, cmd: exec.Command(args[0], args[1:]...), log: log.Name(), exited: make(chan struct{})}
	p.cmd.Dir, p.cmd.Env, p.cmd.Stdout, p.cmd.Stderr = c.Dir, append(os.Environ(), c.Env...), log, log
	p.cmd.SysProcAttr = dieWithParent()
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = p.cmd.Wait() // ExitCode has the outcome
		close(p.exited)
	}()
	for deadline := time.Now().Add(startPatience); time.Now().Before(deadline); {
		if conn, err := net.DialTimeout("tcp", c.Addr, time.Second); err == nil {
			return p, conn.Close()
		}
		select {
		case <-p.exited:
			return nil, fmt.Errorf("%s ended before it listened on %s:\n%s", c.Args[0], c.Addr, p.Output())
		case <-time.After(10 * time.Millisecond):
		}
	}
	p.Kill()
	return nil, fmt.Errorf("%s did not listen on %s within %s:\n%s", c.Args[0], c.Addr, startPatience, p.Output())
}

// ForgetSettings keeps the developer's own settings, a real Stripe key above all,
// from the nodes that this program starts.
func ForgetSettings() {
	for _, variable := range os.Environ() {
		name, _, _ := strings.Cut(variable, "=")
		if strings.HasPrefix(name, "STRIPE_") || (strings.HasPrefix(name, "TOLLGATE_") && !strings.HasPrefix(name, "TOLLGATE_TEST_")) {
			_ = os.Unsetenv(name) // fails only for a malformed name
		}
	}
}

// Find looks for a program on the PATH and where Debian puts servers.
func Find(program string) (string, error) {
	for _, name := range []string{program, "/usr/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is not installed; `make test` and `make bench` install what they need, or say how to", program)
}

// PID is the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Output is what the process has printed so far.
func (p *Process) Output() string {
	b, err := os.ReadFile(p.log)
	if err != nil {
		return err.Error()
	}
	return string(b)
}

// Signal sends the process a signal.
func (p *Process) Signal(s os.Signal) error { return p.cmd.Process.Signal(s) }

// Kill ends the process as kill -9 does.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // it may have ended already
	<-p.exited
}

// Stop sends SIGTERM and waits for the process to end well.
func (p *Process) Stop() error {
	if err := p.Signal(syscall.SIGTERM); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	return p.Wait()
}

// Wait waits for the process to end well, and kills one that takes too long.
func (p *Process) Wait() error {
	select {
	case <-p.exited:
	case <-time.After(stopPatience):
		p.Kill()
	}
	if !p.cmd.ProcessState.Success() {
		return fmt.Errorf("%s: %s\n%s", p.cmd.Args[0], p.cmd.ProcessState, p.Output())
	}
	return nil
}

// FreeAddr returns a loopback address that nothing listens on. Its port lies
// below the range that the kernel gives to outgoing connections, so that none
// of them takes it before the server does.
func FreeAddr() (addr, port string, err error) {
	for range portsPerProgram {
		port = strconv.Itoa(nextPort())
		addr = net.JoinHostPort("127.0.0.1", port)
		var l net.Listener
		if l, err = net.Listen("tcp", addr); err == nil {
			return addr, port, l.Close()
		}
	}
	return "", "", fmt.Errorf("no free loopback port: %w", err)
}
