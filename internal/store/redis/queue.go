package redis

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/store"
)

const (
	// The calls that arrive during one round trip share the next, and a lone call never waits
	// for company. But a pipeline follows one that is still in flight once that has taken
	// headStart, or once it has worthOverlap keys: Redis then works while the node does, where
	// all requests would otherwise wait for each in turn. Less work would not pay for a round trip.
	headStart    = 10 * time.Millisecond
	worthOverlap = 16

	// More yields before a pipeline gain nothing: a round trip is cheap.
	yields = 1

	queueLength = 4096
	// A pipeline is cut at whichever of these it reaches first.
	maxPipelineCalls = 512
	maxPipelineBytes = 1 << 20
)

// queue holds calls until one of its lanes sends them, in a pipeline.
type queue struct {
	calls chan *call
	// keys counts those of the calls, and inFlight the pipelines. changed tells of either.
	keys, inFlight atomic.Int64
	changed        chan struct{}

	// turn is the right to gather the next pipeline.
	turn    sync.Mutex
	yielder store.Yielder

	overload *overload
}

// startQueue returns a queue that has at most as many pipelines in flight as lanes, until stop is closed.
func startQueue(lanes int, send func([]*call), overload *overload, stop <-chan struct{}) *queue {
	q := &queue{calls: make(chan *call, queueLength), changed: make(chan struct{}, 1), overload: overload}
	for range lanes {
		go func() {
			for batch, running := q.next(stop); running; batch, running = q.next(stop) {
				if len(batch) > 0 {
					send(batch)
				}
				q.land(batch)
			}
		}()
	}
	return q
}

// put reports false if the queue has stayed full until the timeout.
func (q *queue) put(c *call, timeout <-chan struct{}) bool {
	select {
	case q.calls <- c: // which is much cheaper with no other case
	default:
		select {
		case q.calls <- c:
		case <-timeout:
			return false
		}
	}
	if q.keys.Add(int64(len(c.keys))) >= worthOverlap {
		q.tell()
	}
	return true
}

func (q *queue) tell() {
	select {
	case q.changed <- struct{}{}:
	default:
	}
}

// next waits for its turn, and for a pipeline that is due.
func (q *queue) next(stop <-chan struct{}) (batch []*call, running bool) {
	q.turn.Lock()
	defer q.turn.Unlock()
	select {
	case first := <-q.calls:
		busy := q.yielder.Yield(yields, func() int { return len(q.calls) })
		q.awaitDue()
		q.inFlight.Add(1)
		if batch = q.gather(first); busy && len(batch) >= crowd {
			q.overload.note(time.Now())
		}
		return batch, true
	case <-stop:
		return nil, false
	}
}

func (q *queue) awaitDue() {
	var late <-chan time.Time
	for q.inFlight.Load() > 0 && q.keys.Load() < worthOverlap {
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
	for bytes := 0; ; {
		if q.keys.Add(-int64(len(next.keys))); next.taken.CompareAndSwap(false, true) {
			batch, bytes = append(batch, next), bytes+next.size()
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

// land gives a pipeline's calls back to their callers.
func (q *queue) land(batch []*call) {
	now := time.Now()
	for _, c := range batch {
		c.answered = now
		close(c.done)
	}
	q.inFlight.Add(-1)
	q.tell()
}
