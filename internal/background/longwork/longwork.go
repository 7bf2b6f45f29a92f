// Package longwork marks the work that no API request waits for, so that a store can be patient with it.
package longwork

import (
	"context"
	"sync/atomic"
	"time"
)

// Work is work of many calls that no API request waits for, such as an export or a report. A store
// that is a round trip away gives its calls a timeout of their own, and tries them again.
type Work struct {
	Began time.Time
	// Answered is set once the store has answered any of its calls.
	Answered atomic.Bool
	// Outages counts the tries that the store has not answered.
	Outages atomic.Int64
}

type workKey struct{}

// Context returns a context for one piece of long work.
func Context(ctx context.Context) context.Context {
	if Of(ctx) != nil {
		return ctx
	}
	return context.WithValue(ctx, workKey{}, &Work{Began: time.Now()})
}

// Of returns nil for a context that is not from Context.
func Of(ctx context.Context) *Work {
	work, _ := ctx.Value(workKey{}).(*Work)
	return work
}
