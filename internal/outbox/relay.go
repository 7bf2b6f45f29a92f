package outbox

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/background"
)

const (
	batchSize  = 500
	retryBatch = 10

	// One node relays for each sink. It renews its lease, and every node measures
	// the backlog, at each beat.
	leadLease = 10 * time.Second
	beat      = 2 * time.Second

	// retryEvery is how often rejected events are looked at, and the first pause of each.
	retryEvery   = 500 * time.Millisecond
	longestRetry = time.Hour

	// The pause for a sink that cannot be reached grows between these.
	firstPause = 250 * time.Millisecond
	lastPause  = 10 * time.Second

	// stopGrace is how long a delivery may go on once its relay is stopped. One that
	// is cut off is made again.
	stopGrace = 2 * time.Second
)

// Sink is where events are published.
type Sink interface {
	// Publish returns the result of each event: nil if the sink has it, a Rejection
	// if it refuses that one, or any other error if it should be sent again.
	Publish(ctx context.Context, events []Event) []error
	Close()
}

// Rejection is a sink's refusal of one event.
type Rejection string

func (r Rejection) Error() string { return string(r) }

// pauseError is a failure for which the sink has asked for a pause.
type pauseError struct {
	error
	pause time.Duration
}

// Relays runs one relay for each route of a store.
type Relays struct {
	Store  Store
	Router *Router
	Log    *zap.Logger

	mu      sync.Mutex
	stop    context.CancelFunc
	running sync.WaitGroup
}

// Run puts routes in force, and starts their relays once the earlier ones have ended.
func (rs *Relays) Run(routes []*Route) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for _, route := range routes {
		route.wake = make(chan struct{}, 1)
		for _, old := range rs.Router.Routes() {
			if old.Name == route.Name {
				route.backlog.Store(old.backlog.Load())
			}
		}
	}
	rs.Router.routes.Store(&routes)
	rs.halt()
	ctx, stop := context.WithCancel(context.Background())
	rs.stop = stop
	for _, route := range routes {
		r := &relay{Route: route, router: rs.Router, store: rs.Store, log: rs.Log.With(zap.String("sink", route.Name)), holder: rand.Text(), size: batchSize}
		rs.running.Go(func() { r.run(ctx) })
	}
}

// Stop ends the relays. Events are still written.
func (rs *Relays) Stop() {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.halt()
}

func (rs *Relays) halt() {
	if rs.stop != nil {
		rs.stop()
		rs.running.Wait()
	}
}

type relay struct {
	*Route
	router *Router
	store  Store
	log    *zap.Logger
	holder string

	leading atomic.Bool
	// These belong to deliver.
	sink  Sink
	pause time.Duration
	// size is that of the next batch. It shrinks for a sink that is too slow for a whole one.
	size int
}

func (r *relay) run(ctx context.Context) {
	var beating sync.WaitGroup
	beating.Go(func() {
		r.beat(ctx)
		background.Every(ctx, beat, func() { r.beat(ctx) })
	})
	r.deliver(ctx)
	beating.Wait()
	if r.sink != nil {
		r.sink.Close()
	}
	_, _ = r.store.Lead(context.Background(), r.Name, r.holder, 0) // or else the lease lapses
}

// beat leaves its failures to the store's log.
func (r *relay) beat(ctx context.Context) {
	leading, _ := r.store.Lead(ctx, r.Name, r.holder, leadLease)
	r.leading.Store(leading)
	if status, err := StatusOf(ctx, r.store, r.Name); err == nil || errors.Is(err, ErrPartial) {
		r.backlog.Store(status.Pending.Count)
		r.router.Wake(r.Name)
	}
}

func (r *relay) deliver(ctx context.Context) {
	sending, cutOff := context.WithCancel(context.WithoutCancel(ctx))
	defer cutOff()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(stopGrace, cutOff) })()

	var retryAt time.Time
	for ctx.Err() == nil {
		// Rejected events get a short turn, and their failures pause no others.
		retrying := false
		if time.Now().After(retryAt) {
			if retrying, _ = r.pass(sending, Queue{r.Name, Retrying}, min(r.size, retryBatch)); !retrying {
				retryAt = time.Now().Add(retryEvery)
			}
		}
		busy, err := r.pass(sending, Queue{r.Name, Pending}, r.size)
		wake, wait := r.wake, retryEvery
		switch {
		case err != nil && ctx.Err() == nil:
			wake, wait = nil, r.backOff(err)
		case busy || retrying:
			r.size = min(2*r.size, batchSize)
			continue
		}
		select {
		case <-wake:
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}

// backOff returns how long to wait after the sink has failed.
func (r *relay) backOff(err error) time.Duration {
	if r.pause == 0 {
		r.log.Error("the sink takes no events; they are kept, and sent when it does", zap.Error(err))
	}
	r.size = max(r.size/4, 1)
	r.pause = min(max(2*r.pause, firstPause), lastPause)
	asked, _ := errors.AsType[pauseError](err)
	return max(r.pause, min(asked.pause, longestRetry))
}

// pass publishes one batch. It reports whether there may be more, or how the sink failed.
func (r *relay) pass(ctx context.Context, q Queue, size int) (busy bool, err error) {
	items, entries := r.due(ctx, q, size)
	if len(items) == 0 {
		return false, nil
	}
	if r.sink == nil {
		if r.sink, err = r.Open(); err != nil {
			return false, err
		}
	}
	events := make([]Event, len(entries))
	for i, e := range entries {
		events[i] = e.Event()
	}

	var delivered []Item
	rejected := make(map[Lane][]Item)
	for i, result := range r.sink.Publish(ctx, events) {
		switch reason, isRejection := errors.AsType[Rejection](result); {
		case result == nil:
			delivered = append(delivered, items[i])
		case isRejection:
			lane := r.reject(&entries[i], reason)
			rejected[lane] = append(rejected[lane], Item{items[i].Position, entries[i].Encode()})
		default:
			err = result
		}
	}
	if err == nil && r.pause != 0 {
		r.pause = 0
		r.log.Info("the sink takes events again")
	}
	// What the store does not note here is sent again.
	noted := errors.Join(r.store.RemoveEvents(ctx, q, delivered),
		r.store.MoveEvents(ctx, q, Retrying, rejected[Retrying]), r.store.MoveEvents(ctx, q, Dead, rejected[Dead]))
	r.backlog.Add(-int64(len(delivered) + len(rejected[Dead])))
	return noted == nil && err == nil, err
}

// due returns the events at the front of a queue that are to be sent now.
func (r *relay) due(ctx context.Context, q Queue, size int) (items []Item, entries []Entry) {
	if !r.leading.Load() {
		return nil, nil
	}
	front, _ := r.store.NextEvents(ctx, q, batchSize) // the store logs its failure
	for _, item := range front {
		switch e, err := item.Entry(); {
		case err != nil:
			r.log.Error("an event cannot be read, and is kept as a dead letter", zap.Error(err))
			_ = r.store.MoveEvents(ctx, q, Dead, []Item{item}) // or at the next pass
		case len(items) < size && !e.RetryAt.After(time.Now()):
			items, entries = append(items, item), append(entries, e)
		}
	}
	return items, entries
}

// reject notes a rejection in an entry, and returns where the entry goes.
func (r *relay) reject(e *Entry, reason Rejection) Lane {
	e.Rejections, e.Reason = e.Rejections+1, string(reason)
	if e.Rejections > r.Retries {
		e.RetryAt = time.Time{}
		r.log.Error("the sink has rejected an event for good", zap.String("event", e.Event().ID), zap.Error(reason))
		return Dead
	}
	e.RetryAt = time.Now().Add(min(retryEvery<<min(e.Rejections-1, 20), longestRetry))
	return Retrying
}
