package redis

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// The calls that arrive during one round trip share the next, and a lone call never waits
	// for company. But a pipeline follows one that is still in flight once that has taken
	// headStart, or once it has worthOverlap calls: Redis then works while the node does, where
	// all requests would otherwise wait for each in turn. Less work would not pay for a round trip.
	headStart    = 10 * time.Millisecond
	worthOverlap = 12

	queueLength = 4096
	// A pipeline is cut at whichever of these it reaches first.
	maxPipelineCalls = 512
	maxPipelineBytes = 1 << 20
)

// queue holds calls until one of its lanes sends them, in a pipeline.
type queue struct {
	calls chan *call
	// inFlight counts the pipelines that have been sent.
	inFlight atomic.Int64
	// changed signals that the next pipeline may have become due.
	changed chan struct{}

	// turn is the right to gather the next pipeline. It also guards cpu.
	turn sync.Mutex
	cpu  cpuProbe

	overload *overload
}

// startQueue returns a queue that has at most as many pipelines in flight as lanes, until stop is closed.
func startQueue(lanes int, send func([]*call), overload *overload, stop <-chan struct{}) *queue {
	q := &queue{calls: make(chan *call, queueLength), changed: make(chan struct{}, 1), overload: overload}
	for range lanes {
		go q.runLane(send, stop)
	}
	return q
}

// runLane sends one pipeline after another, until stop is closed.
func (q *queue) runLane(send func([]*call), stop <-chan struct{}) {
	for {
		batch, running := q.next(stop)
		if !running {
			return
		}
		if len(batch) > 0 {
			send(batch)
		}
		q.finish(batch)
	}
}

// put queues a call. It reports false if the queue has stayed full until the timeout.
func (q *queue) put(c *call, timeout <-chan struct{}) bool {
	// If there is room the call is queued, even past its timeout, which an overloaded node extends.
	select {
	case q.calls <- c:
	default:
		select {
		case q.calls <- c:
		case <-timeout:
			return false
		}
	}
	if len(q.calls) >= worthOverlap {
		wake(q.changed)
	}
	return true
}

// next waits for its turn, and for a pipeline that is due.
func (q *queue) next(stop <-chan struct{}) (batch []*call, running bool) {
	q.turn.Lock()
	defer q.turn.Unlock()
	select {
	case first := <-q.calls:
		starved := q.cpu.isStarved()
		q.awaitDue()
		q.inFlight.Add(1)
		batch = q.gather(first)
		if starved && len(batch) >= crowd {
			q.overload.note(time.Now())
		}
		return batch, true
	case <-stop:
		return nil, false
	}
}

// awaitDue waits until no pipeline is in flight, until worthOverlap calls are queued, or for headStart.
func (q *queue) awaitDue() {
	var late <-chan time.Time
	for q.inFlight.Load() > 0 && len(q.calls) < worthOverlap {
		if late == nil {
			late = time.After(headStart)
		}
		select {
		case <-q.changed:
		case <-late:
			return
		}
	}
}

// gather takes next and whatever else is queued, but for calls that were given up.
func (q *queue) gather(next *call) []*call {
	batch := make([]*call, 0, min(1+len(q.calls), maxPipelineCalls))
	bytes := 0
	for {
		if next.taken.CompareAndSwap(false, true) {
			batch = append(batch, next)
			bytes += next.size()
		}
		if len(batch) >= maxPipelineCalls || bytes >= maxPipelineBytes {
			return batch
		}
		select {
		case next = <-q.calls:
		default:
			return batch
		}
	}
}

// finish gives a pipeline's calls back to their callers.
func (q *queue) finish(batch []*call) {
	now := time.Now()
	for _, c := range batch {
		c.answered = now
		close(c.done)
	}
	q.inFlight.Add(-1)
	wake(q.changed)
}
