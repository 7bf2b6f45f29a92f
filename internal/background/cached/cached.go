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
	// quick is a time so short that its result is found anew each time.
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

// Get returns the result, and when it began to be found. That serves for fresh at least. If ctx ends before
// a new one is found, it returns the last, or else the error of ctx.
func (k *Result[T]) Get(ctx context.Context, fresh time.Duration, find func(context.Context) (T, error)) (value T, asOf time.Time, err error) {
	k.mu.Lock()
	last, f := k.last, k.running
	if last != nil && time.Now().Before(last.until) {
		k.mu.Unlock()
		return last.value, last.began, nil
	}
	if f == nil {
		f = &finding[T]{began: time.Now(), done: make(chan struct{})}
		k.running = f
		go k.run(f, fresh, find)
	}
	k.mu.Unlock()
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

func (k *Result[T]) run(f *finding[T], rest time.Duration, find func(context.Context) (T, error)) {
	defer close(f.done)
	ctx, cancel := context.WithTimeout(longwork.Context(context.Background()), findFor)
	defer cancel()
	f.value, f.err = find(ctx)
	if took := time.Since(f.began); took > quick {
		rest = max(rest, restFactor*took)
	}
	f.until = time.Now().Add(rest)

	k.mu.Lock()
	defer k.mu.Unlock()
	if k.running != f { // it has been forgotten
		return
	}
	if k.running = nil; f.err != nil {
		return
	}
	if k.last = f; k.expiry == nil {
		k.expiry = time.AfterFunc(keepFor, k.Forget)
	}
	k.expiry.Reset(keepFor)
}

// Forget drops the result, and one that is being found.
func (k *Result[T]) Forget() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.last, k.running = nil, nil
}
