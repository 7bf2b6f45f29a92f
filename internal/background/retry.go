// Package background runs the work that outlasts a request: writes that must reach
// the store once it is back, and the renewal of leases.
package background

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

const (
	// maxPending is where a Retrier refuses all new work.
	maxPending = 10_000

	firstPause = 20 * time.Millisecond
	lastPause  = 250 * time.Millisecond
	// turnEvery paces a Retrier's writes, all together, while none succeeds.
	turnEvery = 25 * time.Millisecond
	// maxAtOnce keeps the writes that an outage has left from causing another outage as the first ends.
	maxAtOnce = 128
)

// Retrier tries writes again in the background until they succeed.
type Retrier struct {
	ctx     context.Context
	stop    context.CancelFunc
	pending atomic.Int64

	mu      sync.Mutex
	byOwner map[string]int64

	turns  <-chan time.Time
	trying chan struct{}
	// succeeded is closed, and replaced, when a write succeeds.
	succeeded atomic.Pointer[chan struct{}]
}

// NewRetrier returns a retrier with nothing to do.
func NewRetrier() *Retrier {
	ctx, stop := context.WithCancel(context.Background())
	r := &Retrier{ctx: ctx, stop: stop, turns: time.Tick(turnEvery), trying: make(chan struct{}, maxAtOnce)}
	r.byOwner = make(map[string]int64)
	r.succeeded.Store(new(make(chan struct{})))
	return r
}

// Go calls try until it succeeds, limit has passed, or the retrier is
// stopped, and then calls done. The write counts against an owner's share.
func (r *Retrier) Go(owner string, limit time.Duration, try func(context.Context) error, done func(succeeded bool)) {
	r.count(owner, 1)
	go func() {
		defer r.count(owner, -1)
		ctx, cancel := context.WithTimeout(r.ctx, limit)
		defer cancel()
		done(r.retry(ctx, try))
	}()
}

func (r *Retrier) count(owner string, change int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pending.Add(change)
	r.byOwner[owner] += change
	if r.byOwner[owner] == 0 {
		delete(r.byOwner, owner)
	}
}

// retry has the writes that reach the store and fail take turns, so that a store which
// refuses them is not flooded. One success brings them all back.
func (r *Retrier) retry(ctx context.Context, try func(context.Context) error) bool {
	var succeeded chan struct{}
	var err error
	ok := Retry(ctx, func(ctx context.Context) bool {
		if err != nil && !errors.Is(err, storeerr.ErrSkipped) {
			select {
			case <-r.turns:
			case <-succeeded:
			case <-ctx.Done():
				return false
			}
		}
		select {
		case r.trying <- struct{}{}:
			defer func() { <-r.trying }()
		case <-ctx.Done():
			return false
		}
		succeeded = *r.succeeded.Load()
		err = try(ctx)
		return err == nil
	})
	if ok {
		close(*r.succeeded.Swap(new(make(chan struct{}))))
	}
	return ok
}

// Retry calls try, with growing pauses, until it returns true or ctx ends.
func Retry(ctx context.Context, try func(context.Context) bool) bool {
	for pause := firstPause; !try(ctx); pause = min(2*pause, lastPause) {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// Pending returns how many writes are not done.
func (r *Retrier) Pending() int { return int(r.pending.Load()) }

// Refusal returns nil if an owner may start work that could leave a write to retry. The
// write itself is never refused, since it records something that has happened.
func (r *Retrier) Refusal(owner string) *problem.Problem {
	pending := r.pending.Load()
	if pending < maxPending/2 {
		return nil
	}
	r.mu.Lock()
	held := r.byOwner[owner]
	r.mu.Unlock()
	switch {
	case share.Within(held, maxPending-pending-1):
		return nil
	case held > 0:
		share.Over("retries", owner)
	}
	return problem.Overloaded // whoever has the most, the cause is a store that has failed
}

// Drain waits until no write is pending or ctx ends, and then stops the retrier.
func (r *Retrier) Drain(ctx context.Context) {
	Retry(ctx, func(context.Context) bool { return r.Pending() == 0 })
	r.stop()
}
