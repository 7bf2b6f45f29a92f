package background

import (
	"context"
	"sync"
	"time"
)

// Repeater calls a function at intervals. Until the first call it costs only a timer.
type Repeater struct {
	mu      sync.Mutex
	timer   *time.Timer
	stopped bool
}

// Start calls f each time that interval has passed since its last call ended.
func (r *Repeater) Start(interval time.Duration, f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.timer = time.AfterFunc(interval, func() {
		f()
		r.mu.Lock()
		defer r.mu.Unlock()
		if !r.stopped {
			r.timer.Reset(interval)
		}
	})
}

// Stop prevents further calls. It does not wait for one that has begun.
func (r *Repeater) Stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stopped = true
	r.timer.Stop()
}

// Every calls f at intervals until ctx ends.
func Every(ctx context.Context, interval time.Duration, f func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			f()
		case <-ctx.Done():
			return
		}
	}
}
