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
	// MaxBatch bounds the events that are read or published at once.
	MaxBatch = 500

	// One node relays for each sink. It renews its lease, and every node measures
	// the backlog, at each heartbeat.
	leadLease      = 10 * time.Second
	heartbeatEvery = 2 * time.Second

	// retryEvery is how often events that were set aside are looked at, and the first pause of each.
	retryEvery   = 500 * time.Millisecond
	longestRetry = time.Hour

	// The pause for a sink that cannot be reached grows between these.
	firstPause = 250 * time.Millisecond
	lastPause  = 10 * time.Second

	// stopGrace is how long a delivery may go on once its relay is stopped. A delivery that
	// is cut off is made again.
	stopGrace = 2 * time.Second
)

// Sink is where events are published.
type Sink interface {
	// Publish returns the result of each event: nil if the sink has it, a Rejection
	// if it refuses that event, or any other error if it should be sent again.
	Publish(ctx context.Context, events []Event) []error
	Close()
}

// Rejection is a sink's refusal of one event.
type Rejection string

func (r Rejection) Error() string { return string(r) }

// batchError is the failure of a whole batch, for which any one of its events may be to blame.
type batchError struct {
	error
	// pause is what the sink has asked for, if anything.
	pause    time.Duration
	timedOut bool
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

// Run puts routes in force, and starts their relays once the earlier relays have ended.
func (rs *Relays) Run(routes []*Route) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for _, route := range routes {
		route.wake = make(chan struct{}, 1)
		for _, old := range rs.Router.Routes() {
			if old.Name == route.Name {
				route.backlog.Store(old.backlog.Load())
				route.retrying.Store(old.retrying.Load())
				route.dead.Store(old.dead.Load())
			}
		}
	}
	rs.Router.SetRoutes(routes)
	rs.halt()
	ctx, stop := context.WithCancel(context.Background())
	rs.stop = stop
	for _, route := range routes {
		r := &relay{
			Route: route, router: rs.Router, store: rs.Store, log: rs.Log.With(zap.String("sink", route.Name)),
			holder: rand.Text(), batchSize: route.Batch,
		}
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
	// nextRecount belongs to countSubjects.
	nextRecount time.Time
	// These belong to deliver.
	sink  Sink
	pause time.Duration
	// batchSize is the size of the next batch. It shrinks for a sink that is too slow for a whole batch.
	batchSize int
	// failed is the batch that the sink did not take. It is sent again as it is, so that it keeps its ID.
	failed []*delivery
	// tries counts how often the present batch has been sent.
	tries int
	probe probe
}

func (r *relay) run(ctx context.Context) {
	var beating sync.WaitGroup
	beating.Go(func() {
		r.heartbeat(ctx)
		background.Every(ctx, heartbeatEvery, func() { r.heartbeat(ctx) })
	})
	beating.Go(func() { background.Every(ctx, heartbeatEvery, func() { r.countSubjects(ctx) }) })
	r.deliver(ctx)
	beating.Wait()
	if r.sink != nil {
		r.sink.Close()
	}
	_, _ = r.store.Lead(context.Background(), r.Name, r.holder, 0) // or else the lease lapses
}

// heartbeat renews the lead and measures the backlog. It leaves its failures to the store's log.
func (r *relay) heartbeat(ctx context.Context) {
	leading, _ := r.store.Lead(ctx, r.Name, r.holder, leadLease)
	r.leading.Store(leading)
	if status, err := StatusOf(ctx, r.store, r.Name); err == nil || errors.Is(err, ErrPartial) {
		r.backlog.Store(status.Pending.Count)
		r.retrying.Store(status.retrying)
		r.dead.Store(status.Dead)
		r.router.Wake(r.Name)
	}
}

func (r *relay) deliver(ctx context.Context) {
	sending, cutOff := context.WithCancel(context.WithoutCancel(ctx))
	defer cutOff()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(stopGrace, cutOff) })()

	var retryAt time.Time
	for ctx.Err() == nil {
		// Events that were set aside get a short turn, and their failures pause no others.
		retrying := false
		if !time.Now().Before(retryAt) {
			retrying = r.sendRetries(sending)
			if !retrying {
				retryAt = time.Now().Add(retryEvery)
			}
		}
		busy, err := r.sendPending(sending)
		wake, wait := r.wake, retryEvery
		switch {
		case err != nil && ctx.Err() == nil:
			wake, wait = nil, r.backOff(err)
		case busy || retrying:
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
	r.pause = min(max(2*r.pause, firstPause), lastPause)
	asked, _ := errors.AsType[batchError](err)
	return max(r.pause, min(asked.pause, longestRetry))
}
