package testenv

import (
	"fmt"
	"os"
	"os/signal"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
)

// T is the part of testing.TB that this package needs.
type T interface {
	Helper()
	Cleanup(func())
	TempDir() string
	Failed() bool
	Logf(format string, args ...any)
	Error(args ...any)
	Fatal(args ...any)
	Fatalf(format string, args ...any)
}

// Main gives a T to code outside a test, then cleans up and exits, also when interrupted.
func Main(run func(T) (exitCode int)) {
	s := &scope{}
	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-interrupts
		s.exit(130)
	}()
	s.exit(run(s))
}

type scope struct {
	mu       sync.Mutex
	cleanups []func()
	failed   atomic.Bool
}

func (s *scope) exit(code int) {
	s.mu.Lock() // never unlocked: nothing more may start
	for _, cleanup := range slices.Backward(s.cleanups) {
		cleanup()
	}
	if code == 0 && s.Failed() {
		code = 1
	}
	os.Exit(code)
}

func (s *scope) Cleanup(cleanup func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cleanups = append(s.cleanups, cleanup)
}

func (s *scope) TempDir() string {
	dir, err := os.MkdirTemp("", "cachetier")
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (s *scope) Helper()                         {}
func (s *scope) Failed() bool                    { return s.failed.Load() }
func (s *scope) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func (s *scope) Error(args ...any) {
	s.failed.Store(true)
	fmt.Fprintln(os.Stderr, args...)
}

func (s *scope) Fatal(args ...any) {
	s.Error(args...)
	s.exit(1)
}

func (s *scope) Fatalf(format string, args ...any) { s.Fatal(fmt.Sprintf(format, args...)) }
