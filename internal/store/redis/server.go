package redis

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/shard"
)

const (
	// A server has one pipeline in flight, so the calls that arrive during one round trip
	// share the next, and a lone call never waits for company. But one that takes longer
	// than headStart does not hold up the next, until there are as many as lanes.
	headStart         = 10 * time.Millisecond
	lanes, fetchLanes = 8, 2

	// More yields before a pipeline gain nothing: a round trip is cheap.
	yields = 1

	queueLength = 4096
	// A pipeline is cut at whichever of these it reaches first.
	maxPipelineCalls = 512
	maxPipelineBytes = 1 << 20
	// A call that sends more than this has a queue apart, and holds up no small one. So has a
	// fetch of a large response, whose few lanes bound what Redis has to buffer.
	bulkBytes = 32 << 10
)

// call is one command or script, and then its result.
type call struct {
	shard  shard.Shard
	script *script
	args   []any
	// durable calls succeed only once the replicas have them. A script that has written must reply "ok".
	durable bool
	// replyBytes is the size of the reply, if that is known to be large.
	replyBytes int
	// onSend, unless nil, is called just before the call is sent, and may change args.
	onSend func()
	// events are those that the script may write.
	events []outbox.Draft

	// taken is set by whichever comes first: a lane, to send the call, or its
	// caller, to give it up. In the second case it was certainly not sent.
	taken    atomic.Bool
	done     chan struct{}
	answered time.Time
	reply    any
	err      error
	// mayHaveRun is set once the call has been sent with no answer.
	mayHaveRun bool
}

func durably(calls []*call) []*call {
	for _, c := range calls {
		c.durable = true
	}
	return calls
}

func (c *call) size() int {
	bytes := c.replyBytes
	for _, arg := range c.args {
		if b, ok := arg.([]byte); ok {
			bytes += len(b)
		}
	}
	return bytes
}

// server is a Redis primary, and the calls that wait for it.
type server struct {
	client  atomic.Pointer[goredis.Client]
	breaker breaker
	opts    Options
	// Calls that wait for replicas have a queue of their own, and hold up no others.
	queue, durableQueue, bulkQueue, fetchQueue chan *call
	stop                                       chan struct{}
}

func newServer(client *goredis.Client, opts Options, log *zap.Logger) *server {
	srv := &server{opts: opts, stop: make(chan struct{})}
	srv.queue, srv.bulkQueue, srv.fetchQueue = srv.startQueue(lanes), srv.startQueue(lanes), srv.startQueue(fetchLanes)
	srv.breaker.log, srv.breaker.sometimes.Interval = log, time.Minute
	srv.client.Store(client)
	if opts.WaitReplicas > 0 {
		srv.durableQueue = srv.startQueue(lanes)
	}
	return srv
}

func (srv *server) queueFor(c *call) chan<- *call {
	switch {
	case c.replyBytes > 0:
		return srv.fetchQueue
	case c.size() > bulkBytes:
		return srv.bulkQueue
	case c.durable && srv.durableQueue != nil:
		return srv.durableQueue
	default:
		return srv.queue
	}
}

// turn is the right to gather a queue's next pipeline.
type turn struct {
	sync.Mutex
	store.Yielder
}

// startQueue returns a queue whose calls are sent, in pipelines, until the server is stopped.
func (srv *server) startQueue(lanes int) chan *call {
	queue, turn := make(chan *call, queueLength), new(turn)
	for range lanes {
		go func() {
			for running := true; running; {
				running = srv.sendNext(queue, turn)
			}
		}()
	}
	return queue
}

// sendNext waits for its turn, and sends one pipeline. It reports false if the server is stopped.
func (srv *server) sendNext(queue <-chan *call, turn *turn) bool {
	var batch []*call
	turn.Lock()
	select {
	case first := <-queue:
		turn.Yield(yields, func() int { return len(queue) })
		batch = gather(first, queue)
	case <-srv.stop:
		turn.Unlock()
		return false
	}
	late := time.AfterFunc(headStart, turn.Unlock)
	if len(batch) > 0 {
		srv.send(batch)
	}
	now := time.Now()
	for _, c := range batch {
		c.answered = now
		close(c.done)
	}
	if late.Stop() {
		turn.Unlock()
	}
	return true
}

// gather takes next and whatever else is queued, but for calls that were given up.
func gather(next *call, queue <-chan *call) []*call {
	batch := make([]*call, 0, min(1+len(queue), maxPipelineCalls))
	for bytes := 0; ; {
		if next.taken.CompareAndSwap(false, true) {
			if next.onSend != nil {
				next.onSend()
			}
			batch, bytes = append(batch, next), bytes+next.size()
		}
		if len(batch) >= maxPipelineCalls || bytes >= maxPipelineBytes {
			return batch
		}
		select {
		case next = <-queue:
		default:
			return batch
		}
	}
}

func (srv *server) send(batch []*call) {
	if err := srv.breaker.check(); err != nil {
		for _, c := range batch {
			c.err = err
		}
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), srv.opts.Timeout)
	defer cancel()
	defer metrics.StoreTook(time.Now())
	pipeline{srv.client.Load(), srv.opts.WaitReplicas, srv.opts.Timeout / 2}.execute(ctx, batch)
	srv.breaker.observe(batch)
}
