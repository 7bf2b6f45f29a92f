package store

import (
	"runtime"
	"time"
)

// A node on which yielding takes longer than slowYield does without it for busyFor.
const (
	slowYield = 20 * time.Millisecond
	busyFor   = time.Second
)

// Yielder makes a store's batches fuller, with no timer. It is for one goroutine at a time.
type Yielder struct {
	busyUntil time.Time
}

// Yield lets the requests that are ready to run join a queue: again while its length
// grows, at most the given number of times. With no goroutine ready it returns at
// once. On a node so busy that this takes long, batches are full enough without, and
// it is left out. Yield reports whether the node is so busy.
func (y *Yielder) Yield(times int, length func() int) (busy bool) {
	start := time.Now()
	if start.Before(y.busyUntil) {
		return true
	}
	for range times {
		before := length()
		runtime.Gosched()
		if time.Since(start) > slowYield {
			y.busyUntil = start.Add(busyFor)
			return true
		}
		if length() == before {
			break
		}
	}
	return false
}
