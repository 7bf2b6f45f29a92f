package background

import (
	"context"
	"sync/atomic"
	"time"
)

// LongWork is work of many calls that no API request waits for, such as an export or a report. A store
// that is a round trip away gives its calls a timeout of their own, and tries them again.
type LongWork struct {
	Began time.Time
	// Answered is set once the store has answered any of its calls.
	Answered atomic.Bool
	// Outages counts the tries that the store has not answered.
	Outages atomic.Int64
}

type longWorkKey struct{}

// Long returns a context for one piece of long work.
func Long(ctx context.Context) context.Context {
	if LongWorkOf(ctx) != nil {
		return ctx
	}
	return context.WithValue(ctx, longWorkKey{}, &LongWork{Began: time.Now()})
}

// LongWorkOf returns nil for a context that is not from Long.
func LongWorkOf(ctx context.Context) *LongWork {
	work, _ := ctx.Value(longWorkKey{}).(*LongWork)
	return work
}
