// Package rig runs real replicas, real etcd and other programs on loopback for the length of a test.
package rig

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Timeout is how long anything that must happen may take, on a machine that is busy with other things too.
const Timeout = 90 * time.Second

// Process is a program that ends with its test. If the test fails, the end of its output is shown.
type Process struct {
	command *exec.Cmd
	log     string
	ended   chan struct{}
}

// Start runs a program in the background.
func Start(t *testing.T, name, program string, args ...string) *Process {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	Must(t, err)
	defer log.Close()
	p := &Process{exec.Command(program, args...), log.Name(), make(chan struct{})}
	p.command.Stdout, p.command.Stderr = log, log
	p.command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	Must(t, p.command.Start())
	go func() {
		_ = p.command.Wait() // The state is read in the clean-up.
		close(p.ended)
	}()
	t.Cleanup(func() {
		p.Kill()
		output := p.Output()
		if strings.Contains(output, "panicked at") {
			t.Errorf("%s panicked", name)
		}
		if t.Failed() {
			t.Logf("%s (%v) ended its output with:\n%s", name, p.command.ProcessState, output[max(0, len(output)-3000):])
		}
	})
	return p
}

// Output is what the process has printed so far.
func (p *Process) Output() string {
	output, _ := os.ReadFile(p.log)
	return string(output)
}

// Signal does nothing to a process that has ended.
func (p *Process) Signal(signal syscall.Signal) { _ = p.command.Process.Signal(signal) }

// Kill returns once the process is gone.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.ended
}

// ExitCode waits for the process to end by itself.
func (p *Process) ExitCode(t *testing.T) int {
	t.Helper()
	select {
	case <-p.ended:
	case <-time.After(Timeout):
		t.Fatalf("%s did not end", p.command)
	}
	return p.command.ProcessState.ExitCode()
}

// Run runs a program to its end, and returns all that it printed. So does its error.
func Run(input, program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	command := exec.CommandContext(ctx, program, args...)
	command.Stdin = strings.NewReader(input)
	output, err := command.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s %v: %w: %s", filepath.Base(program), args, err, output)
	}
	return string(output), err
}

// Baxos is the binary under test.
func Baxos(t *testing.T) string { return binary(t, "BAXOS_BINARY") }

// OldBaxos is the binary of the last release, which only the suite `upgrade` has.
func OldBaxos(t *testing.T) string { return binary(t, "BAXOS_OLD_BINARY") }

func binary(t *testing.T, variable string) string {
	path := os.Getenv(variable)
	if path == "" {
		t.Fatalf("%s is not set; run this suite with e2e/run", variable)
	}
	return path
}

// Host draws a loopback address. With one of its own, a server keeps its ports across restarts.
func Host() string {
	return fmt.Sprintf("127.%d.%d.%d", 1+rand.IntN(254), rand.IntN(256), 1+rand.IntN(254))
}

// Context ends with the test, or after Timeout.
func Context(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), Timeout)
	t.Cleanup(cancel)
	return ctx
}

// Must ends the test on an error.
func Must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Retry repeats an attempt until it succeeds or Timeout has passed. Each attempt has 20 seconds.
func Retry(attempt func(context.Context) error) error {
	for deadline := time.Now().Add(Timeout); ; time.Sleep(100 * time.Millisecond) {
		ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
		err := attempt(ctx)
		cancel()
		if err == nil || time.Now().After(deadline) {
			return err
		}
	}
}

// Eventually is Retry that ends the test on failure.
func Eventually(t *testing.T, what string, attempt func(context.Context) error) {
	t.Helper()
	if err := Retry(attempt); err != nil {
		t.Fatalf("gave up waiting for %s: %v", what, err)
	}
}
