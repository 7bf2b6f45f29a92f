package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/shard"
)

const (
	// A server has one pipeline in flight, so the calls that arrive during one round trip
	// share the next, and a lone call never waits for company. But one that takes longer
	// than headStart does not hold up the next, until there are as many as lanes.
	headStart = 10 * time.Millisecond
	lanes     = 8

	// More yields before a pipeline gain nothing: a round trip is cheap.
	yields = 1

	queueLength = 4096
	// A pipeline is cut at whichever of these it reaches first.
	maxPipelineCalls = 512
	maxPipelineBytes = 1 << 20
)

// call is one command or script, and then its result.
type call struct {
	shard  shard.Shard
	script *script
	args   []any
	// durable calls succeed, with the reply "ok", only once the replicas have them.
	durable bool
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
}

func (c *call) size() (bytes int) {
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
	queue, durableQueue chan *call
	stop                chan struct{}
}

func newServer(client *goredis.Client, opts Options, log *zap.Logger) *server {
	srv := &server{opts: opts, queue: make(chan *call, queueLength), stop: make(chan struct{})}
	srv.breaker.log, srv.breaker.sometimes.Interval = log, time.Minute
	srv.client.Store(client)
	if opts.WaitReplicas > 0 {
		srv.durableQueue = make(chan *call, queueLength)
		srv.startLanes(srv.durableQueue, opts.WaitReplicas)
	}
	srv.startLanes(srv.queue, 0)
	return srv
}

func (srv *server) queueFor(c *call) chan<- *call {
	if c.durable && srv.durableQueue != nil {
		return srv.durableQueue
	}
	return srv.queue
}

// turn is the right to gather a queue's next pipeline.
type turn struct {
	sync.Mutex
	store.Yielder
}

// startLanes has a queue's calls sent, in pipelines, until the server is stopped.
func (srv *server) startLanes(queue <-chan *call, replicas int64) {
	turn := new(turn)
	for range lanes {
		go func() {
			for running := true; running; {
				running = srv.sendNext(queue, replicas, turn)
			}
		}()
	}
}

// sendNext waits for its turn, and sends one pipeline. It reports false if the server is stopped.
func (srv *server) sendNext(queue <-chan *call, replicas int64, turn *turn) bool {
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
		srv.send(batch, replicas)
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

func (srv *server) send(batch []*call, replicas int64) {
	if err := srv.breaker.check(); err != nil {
		for _, c := range batch {
			c.err = err
		}
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), srv.opts.Timeout)
	defer cancel()
	defer metrics.StoreTook(time.Now())
	pipeline{srv.client.Load(), replicas, srv.opts.Timeout / 2}.execute(ctx, batch)
	srv.breaker.observe(batch)
}

// pipeline is a way to send calls together.
type pipeline struct {
	client *goredis.Client
	// replicas is how many must acknowledge the writes, within patience.
	replicas int64
	patience time.Duration
}

// execute runs calls in one pipeline, and in a second those whose script Redis lacks.
func (p pipeline) execute(ctx context.Context, calls []*call) {
	p.roundTrip(ctx, calls, func(c *call) []any { return c.args })

	lacksScript := func(c *call) bool { return c.err != nil && goredis.HasErrorPrefix(c.err, "NOSCRIPT") }
	if !slices.ContainsFunc(calls, lacksScript) {
		return
	}
	again := slices.DeleteFunc(slices.Clone(calls), func(c *call) bool { return !lacksScript(c) })
	loaded := make(map[*script]bool)
	p.roundTrip(ctx, again, func(c *call) []any {
		if loaded[c.script] {
			return c.args
		}
		loaded[c.script] = true
		return append([]any{"eval", c.script.source}, c.args[2:]...)
	})
}

func (p pipeline) roundTrip(ctx context.Context, calls []*call, args func(*call) []any) {
	pipe := p.client.Pipeline()
	cmds := make([]*goredis.Cmd, len(calls))
	for i, c := range calls {
		cmds[i] = pipe.Do(ctx, args(c)...)
	}
	var wait *goredis.Cmd
	if p.replicas > 0 {
		// In the same pipeline, because WAIT covers the writes of its own connection.
		wait = pipe.Do(ctx, "wait", p.replicas, max(p.patience.Milliseconds(), 1))
	}
	_, pipeErr := pipe.Exec(ctx)
	for i, c := range calls {
		c.reply, c.err = cmds[i].Result()
		switch {
		case errors.Is(c.err, goredis.Nil):
			c.err = nil
		case c.err != nil && goredis.HasErrorPrefix(c.err, "OOM"):
			// Only a script's first write can be refused for this.
			c.err = fmt.Errorf("%w: %w", c.err, background.ErrNotSent)
		case c.err == nil && c.reply == nil:
			c.err = pipeErr // it was never answered
		case wait != nil && c.text() == "ok":
			if have, err := wait.Int64(); err != nil || have < p.replicas {
				c.err = cmp.Or(err, errTooFewReplicas)
			}
		}
	}
}

var errTooFewReplicas = errors.New("fewer replicas than wait_replicas acknowledged a write in time")
