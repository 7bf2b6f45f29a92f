package caddyconf

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"go.uber.org/zap"
)

// Warnings are the doubts about one config. Each is logged once, and shown by health
// for as long as the config runs. Their text comes from the config, never from a request.
type Warnings struct {
	Log *zap.Logger

	mu  sync.Mutex
	all []string
}

// Add adds a warning, unless it is there already. It should say what to change.
func (w *Warnings) Add(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	w.mu.Lock()
	defer w.mu.Unlock()
	if !slices.Contains(w.all, text) {
		w.all = append(w.all, text)
		w.Log.Warn(text)
	}
}

// All returns the warnings so far.
func (w *Warnings) All() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.all)
}

// WasValidated reports whether a config that is being cleaned up was provisioned whole by
// `caddy validate`, which starts nothing, and so gives a module no other time to look at it.
func WasValidated(ctx context.Context) bool {
	cause := context.Cause(ctx)
	return cause != nil && cause.Error() == "validation complete"
}
