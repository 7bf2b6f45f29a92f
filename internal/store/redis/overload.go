package redis

import (
	"runtime"
	"sync/atomic"
	"time"
)

const (
	// A node is overloaded for overloadLasts after a pipeline of at least crowd calls has had to
	// wait for a CPU. Few calls show no more than that the machine is busy with something else.
	crowd         = 16
	overloadLasts = time.Second
	// A goroutine that waits longer than slowSchedule to be run again has had to wait for a CPU.
	slowSchedule = 20 * time.Millisecond
	// maxExtension bounds how much longer than the timeout a request then waits, over all its calls.
	// It is less than the second by which a receipt outlives its call.
	maxExtension = 750 * time.Millisecond
	// extensionStep is how often a call that is past its timeout asks whether to go on waiting.
	extensionStep = 10 * time.Millisecond
)

// overload tells a late Redis from a node that has no CPU to spare. On such a node a reply that
// takes Redis 1 ms waits 100 ms to be read, and to refuse the request for that would
// blame a store that is well.
type overload struct {
	notedAt, answeredAt atomic.Pointer[time.Time]
}

// note records that a crowd of calls has had to wait for a CPU.
func (o *overload) note(now time.Time) { o.notedAt.Store(new(now)) }

// answered records that Redis has answered a pipeline.
func (o *overload) answered(now time.Time) {
	if o.isActive(now) {
		o.answeredAt.Store(new(now))
	}
}

func (o *overload) isActive(now time.Time) bool {
	return isWithin(o.notedAt.Load(), now, overloadLasts)
}

// explains reports whether a wait is the node's own doing: it is overloaded, and Redis has not
// been silent for a whole timeout.
func (o *overload) explains(now time.Time, timeout time.Duration) bool {
	return o.isActive(now) && isWithin(o.answeredAt.Load(), now, timeout)
}

func isWithin(then *time.Time, now time.Time, d time.Duration) bool {
	return then != nil && now.Sub(*then) < d
}

// cpuProbe finds out whether goroutines have to wait for a CPU. It is for one goroutine at a time.
type cpuProbe struct {
	starvedUntil time.Time
}

// isStarved lets the goroutines that are ready run first, and reports whether that took long. Since it then
// delays a pipeline, the answer stands for overloadLasts.
func (p *cpuProbe) isStarved() bool {
	start := time.Now()
	if start.Before(p.starvedUntil) {
		return true
	}
	runtime.Gosched()
	if time.Since(start) <= slowSchedule {
		return false
	}
	p.starvedUntil = start.Add(overloadLasts)
	return true
}
