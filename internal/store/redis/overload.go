package redis

import (
	"sync/atomic"
	"time"
)

const (
	// A node is overloaded for overloadLasts after a pipeline of at least crowd calls has had to
	// wait for a CPU. Few calls show no more than that the machine is busy with something else.
	crowd         = 16
	overloadLasts = time.Second
	// maxExtension bounds how much longer than the timeout a request then waits, over all its calls.
	// It is less than the second by which a receipt outlives its call.
	maxExtension = 750 * time.Millisecond
	// extensionStep is how often a call that is past its timeout asks whether to go on waiting.
	extensionStep = 10 * time.Millisecond
)

// overload tells a late Redis from a node that has no CPU to spare. On such a node a reply that
// takes Redis a millisecond waits a hundred to be read, and to refuse the request for that would
// blame a store that is well.
type overload struct {
	notedAt, answeredAt atomic.Pointer[time.Time]
}

// note records that a crowd of calls has had to wait for a CPU.
func (o *overload) note(now time.Time) { o.notedAt.Store(new(now)) }

// answered records that Redis has answered a pipeline.
func (o *overload) answered(now time.Time) {
	if o.holds(now) {
		o.answeredAt.Store(new(now))
	}
}

func (o *overload) holds(now time.Time) bool { return isWithin(o.notedAt.Load(), now, overloadLasts) }

// explains reports whether a wait is the node's own doing: it is overloaded, and Redis has not
// been silent for a whole timeout.
func (o *overload) explains(now time.Time, timeout time.Duration) bool {
	return o.holds(now) && isWithin(o.answeredAt.Load(), now, timeout)
}

func isWithin(then *time.Time, now time.Time, d time.Duration) bool {
	return then != nil && now.Sub(*then) < d
}
