package store

import (
	"sync/atomic"
	"time"
)

// Deadlines lets waits that would end at nearly the same time share a timer, so that a busy node does not set
// one for each call to its store. The zero value is ready for use.
type Deadlines struct{ last atomic.Pointer[deadline] }

type deadline struct {
	at     time.Time
	passed chan struct{}
}

// After returns a channel that is closed once d has passed since now, or up to a 64th of d sooner.
func (ds *Deadlines) After(now time.Time, d time.Duration) <-chan struct{} {
	at := now.Add(d)
	if last := ds.last.Load(); last != nil && !last.at.After(at) && at.Sub(last.at) <= d/64 {
		return last.passed
	}
	next := &deadline{at: at, passed: make(chan struct{})}
	time.AfterFunc(d, func() { close(next.passed) })
	ds.last.Store(next)
	return next.passed
}
