package testrig

import (
	"runtime"
	"strings"
	"testing"
	"time"
)

// patience bounds each wait for something that should happen at once.
const patience = 30 * time.Second

// The pause between two looks grows with the wait, so a short wait ends soon and a long wait costs little.
const (
	shortestPause = 4 * time.Millisecond
	longestPause  = 50 * time.Millisecond
)

// Eventually waits until ok returns true, and fails the test if it never does.
func Eventually(t testing.TB, what string, ok func() bool) {
	t.Helper()
	Within(t, patience, what, ok)
}

// Within is Eventually for something that takes its time.
func Within(t testing.TB, limit time.Duration, what string, ok func() bool) {
	t.Helper()
	for began := time.Now(); !ok(); {
		waited := time.Since(began)
		if waited > limit {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(min(shortestPause+waited/10, longestPause))
	}
}

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal fails the test unless got is want.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// Contains fails the test unless text holds each of the parts.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("want %q in:\n%s", part, text)
		}
	}
}

// Lacks fails the test if text holds any of the parts.
func Lacks(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Fatalf("want no %q in:\n%.4000s", part, text)
		}
	}
}

// Fails fails the test unless err is an error whose text holds each of the parts.
func Fails(t testing.TB, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("want an error with %q, got none", parts)
	}
	Contains(t, err.Error(), parts...)
}

// LiveHeap collects garbage, and returns how many bytes of this process's heap are left.
func LiveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}
