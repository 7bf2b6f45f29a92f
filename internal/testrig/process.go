// Package testrig runs real servers on loopback for tests: Caddy, Redis and an
// upstream. Everything that it starts is stopped when its test ends.
package testrig

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
)

// FreeAddr returns a loopback address that stays the test's own, also while
// nothing listens on it. The port is below those that the system hands out, and the
// same UDP port is held as a lock against tests in other processes.
func FreeAddr(t testing.TB) string {
	t.Helper()
	addr, _ := FreeQUICAddr(t)
	return addr
}

// FreeQUICAddr is FreeAddr for a server that listens on UDP too. Call unlock just before it does.
func FreeQUICAddr(t testing.TB) (addr string, unlock func()) {
	t.Helper()
	for range 1000 {
		addr := fmt.Sprintf("127.0.0.1:%d", 12000+rand.N(20000))
		lock, err := net.ListenPacket("udp", addr)
		if err != nil {
			continue
		}
		unlock := func() { _ = lock.Close() }
		t.Cleanup(unlock)
		// Not by listening: a child that is just being started would keep a copy of the socket.
		if !Listening(addr) {
			return addr, unlock
		}
	}
	t.Fatal("found no free port")
	return "", nil
}

// Listening reports whether something accepts connections at an address.
func Listening(addr string) bool {
	conn, err := net.Dial("tcp", addr)
	return err == nil && conn.Close() == nil
}

// Port returns the port of an address.
func Port(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}

// Process is a program that a test can stop and start again. Its output, over all
// its runs, is shown if the test fails.
type Process struct {
	t       testing.TB
	command func() *exec.Cmd
	logFile string

	cmd    *exec.Cmd
	exited chan struct{}
	// logStart is where the output of the latest run begins.
	logStart int64
}

// NewProcess returns a process that is not started yet.
func NewProcess(t testing.TB, name string, command func() *exec.Cmd) *Process {
	p := &Process{t: t, command: command, logFile: filepath.Join(t.TempDir(), name+".log")}
	t.Cleanup(func() {
		p.Kill()
		if t.Failed() {
			log := p.Log()
			t.Logf("the end of %s's output:\n%s", name, log[max(0, len(log)-6000):])
		}
	})
	return p
}

// Run starts the process, and waits until ready returns true or it exits.
func (p *Process) Run(ready func() bool) error {
	p.t.Helper()
	log, err := os.OpenFile(p.logFile, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	Must(p.t, err)
	defer log.Close()
	p.logStart, err = log.Seek(0, io.SeekEnd)
	Must(p.t, err)

	cmd, exited := p.command(), make(chan struct{})
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, processAttributes()
	Must(p.t, cmd.Start())
	p.cmd, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // tests end it with signals
		close(exited)
	}()
	Eventually(p.t, cmd.Path+" is ready", func() bool { return p.Exited() || ready() })
	if p.Exited() {
		return errors.New(p.Log())
	}
	return nil
}

// Exited reports whether the process is not running.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return p.cmd == nil
	}
}

// PID returns the ID of the running process.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal to the process and its children.
func (p *Process) Signal(sig syscall.Signal) {
	if !p.Exited() {
		_ = syscall.Kill(-p.PID(), sig) // fails only if it has just exited
	}
}

// Kill ends the process as kill -9 does.
func (p *Process) Kill() { p.end(syscall.SIGKILL) }

// Stop ends the process cleanly.
func (p *Process) Stop() { p.end(syscall.SIGTERM) }

func (p *Process) end(sig syscall.Signal) {
	p.t.Helper()
	p.Signal(sig)
	Eventually(p.t, "the process exits", p.Exited)
}

// Log returns all that the process has printed.
func (p *Process) Log() string {
	log, _ := os.ReadFile(p.logFile) // there is none before the first run
	return string(log)
}

// logOfThisRun returns what the process has printed since it was last started.
func (p *Process) logOfThisRun() string {
	file, err := os.Open(p.logFile)
	Must(p.t, err)
	defer file.Close()
	_, err = file.Seek(p.logStart, io.SeekStart)
	Must(p.t, err)
	log, err := io.ReadAll(file)
	Must(p.t, err)
	return string(log)
}
