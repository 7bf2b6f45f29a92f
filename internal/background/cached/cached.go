// Package cached keeps a result that is slow to find, such as a ranking of all accounts.
package cached

import (
	"context"
	"sync"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
)

const (
	// A result serves for this many times as long as it took to find.
	restFactor = 20
	// A result that takes no longer than quick to find gets no such extra time.
	quick = 20 * time.Millisecond
	// findFor bounds the finding, and keepFor how long a result is kept.
	findFor, keepFor = 5 * time.Minute, 15 * time.Minute
)

// Result is a result that can be slow to find. It is found in the background, by one caller for all, and
// then serves for a while. The zero value has none yet.
type Result[T any] struct {
	mu      sync.Mutex
	last    *finding[T]
	running *finding[T]
	expiry  *time.Timer
}

type finding[T any] struct {
	value        T
	err          error
	began, until time.Time
	done         chan struct{}
}

// Get returns the result, and when the search for it began. A result serves for at least as long as fresh.
// If ctx ends before a new result is found, Get returns the last result, or else the error of ctx.
func (r *Result[T]) Get(
	ctx context.Context, fresh time.Duration, find func(context.Context) (T, error),
) (value T, asOf time.Time, err error) {
	r.mu.Lock()
	last, f := r.last, r.running
	if last != nil && time.Now().Before(last.until) {
		r.mu.Unlock()
		return last.value, last.began, nil
	}
	if f == nil {
		f = &finding[T]{began: time.Now(), done: make(chan struct{})}
		r.running = f
		go r.run(f, fresh, find)
	}
	r.mu.Unlock()
	select {
	case <-f.done:
		return f.value, f.began, f.err
	case <-ctx.Done():
	}
	if last == nil {
		return value, asOf, ctx.Err()
	}
	return last.value, last.began, nil
}

func (r *Result[T]) run(f *finding[T], rest time.Duration, find func(context.Context) (T, error)) {
	defer close(f.done)
	ctx, cancel := context.WithTimeout(longwork.Context(context.Background()), findFor)
	defer cancel()
	f.value, f.err = find(ctx)
	if took := time.Since(f.began); took > quick {
		rest = max(rest, restFactor*took)
	}
	f.until = time.Now().Add(rest)

	r.mu.Lock()
	defer r.mu.Unlock()
	if r.running != f { // it has been forgotten
		return
	}
	r.running = nil
	if f.err != nil {
		return
	}
	r.last = f
	if r.expiry == nil {
		r.expiry = time.AfterFunc(keepFor, r.Forget)
	}
	r.expiry.Reset(keepFor)
}

// Forget drops the result, and any result that is being found.
func (r *Result[T]) Forget() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.last, r.running = nil, nil
}
