package redis

import (
	"context"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

const (
	// The few lanes for large responses bound what Redis has to buffer.
	lanes         = 8
	transferLanes = 4

	// Beside the timeout, a large response has transferTime, and a second for each transferRate bytes.
	transferTime = 2 * time.Second
	transferRate = 4 << 20
)

// call is one command or script, and then its result.
type call struct {
	shard  shard.Shard
	script *script
	keys   []string
	args   []any
	// durable calls succeed only once the replicas have them.
	// A script that has written must start its reply with the word "ok".
	durable bool
	// owner, unless empty, is whose turn the call takes. The default is the owner of its budget.
	owner string
	// responseBytes is the size of the response that the call stores or fetches, if it does.
	responseBytes int
	// spend, unless nil, is all that a step does, so that equal steps can be made as one.
	// place is then this call's position among them.
	spend *limit.Spend
	place int64
	// events are the events that the script may write.
	events []outbox.Draft

	// taken is set by whichever comes first: a lane, to send the call, or its
	// caller, to give it up. In the second case it was certainly not sent.
	taken    atomic.Bool
	done     chan struct{}
	answered time.Time
	reply    any
	err      error
	// unreplicated is why the replicas may lack what the call has written, if anything.
	unreplicated error
	// mayHaveRun is set once the call has been sent with no answer.
	mayHaveRun bool
	// interrupted is set once a try of long work has failed. Another process may answer the next try.
	interrupted bool
}

// durably marks calls as durable, and returns them.
func durably(calls []*call) []*call {
	for _, c := range calls {
		c.durable = true
	}
	return calls
}

func (c *call) size() int {
	bytes := 0
	for _, arg := range c.args {
		if b, ok := arg.([]byte); ok {
			bytes += len(b)
		}
	}
	return max(bytes, c.responseBytes)
}

// extraTime returns how much longer than the timeout calls may take, which is nothing unless they carry large
// responses. Such calls need no receipt, which would expire meanwhile, and they hold up no request on its way
// to the upstream.
func extraTime(calls []*call) time.Duration {
	if len(calls) == 0 || calls[0].responseBytes <= store.LargeCall {
		return 0
	}
	extra := transferTime
	for _, c := range calls {
		extra += time.Duration(c.responseBytes) * time.Second / transferRate
	}
	return extra
}

// server is a Redis primary, and the calls that wait for it.
type server struct {
	client   atomic.Pointer[goredis.Client]
	breaker  breaker
	overload overload
	opts     Options
	steps    *joiner
	// longLanes holds a token for each pipeline of long work that is in flight.
	longLanes chan struct{}
	turns     *store.Turns
	// Calls that wait for replicas, large calls and large responses each have a queue, and hold up no others.
	queue, durableQueue, bulkQueue, transferQueue *queue
	stop                                          chan struct{}
}

func newServer(client *goredis.Client, opts Options, steps *joiner, log *zap.Logger) *server {
	srv := &server{
		opts:      opts,
		steps:     steps,
		longLanes: make(chan struct{}, longLanes),
		turns:     store.NewTurns(),
		stop:      make(chan struct{}),
	}
	srv.client.Store(client)
	srv.breaker.log = log
	srv.breaker.sometimes.Interval = time.Minute

	start := func(lanes int) *queue { return startQueue(lanes, srv.send, &srv.overload, srv.stop) }
	srv.queue = start(lanes)
	srv.bulkQueue = start(lanes)
	srv.transferQueue = start(transferLanes)
	if opts.WaitReplicas > 0 {
		srv.durableQueue = start(lanes)
	}
	return srv
}

func (srv *server) queueFor(c *call) *queue {
	switch {
	case c.responseBytes > store.LargeCall:
		return srv.transferQueue
	case c.size() > store.LargeCall:
		return srv.bulkQueue
	case c.durable && srv.durableQueue != nil:
		return srv.durableQueue
	default:
		return srv.queue
	}
}

func (srv *server) send(batch []*call) {
	if err := srv.breaker.check(); err != nil {
		for _, c := range batch {
			c.err = err
		}
		return
	}
	p := pipeline{client: srv.client.Load(), replicas: srv.opts.WaitReplicas, patience: srv.opts.Timeout / 2}
	timeout := srv.opts.Timeout
	if extra := extraTime(batch); extra > 0 {
		timeout += extra
		p.client = p.client.WithTimeout(timeout)
		p.patience = timeout / 2
	}
	if srv.overload.isActive(time.Now()) {
		timeout += maxExtension
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	defer metrics.StoreTook(time.Now())
	srv.steps.run(batch, func(calls []*call) { p.execute(ctx, calls) })
	srv.breaker.observe(batch)
	if batch[0].err == nil {
		srv.overload.answered(time.Now())
		srv.turns.Answered()
	}
}

// nodeOverloaded reports whether a wait for the server is the node's own doing.
func (srv *server) nodeOverloaded() bool { return srv.overload.explains(time.Now(), srv.opts.Timeout) }
