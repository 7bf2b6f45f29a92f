package redis

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	goredis "github.com/redis/go-redis/v9"

	"github.com/caddy-tollgate/tollgate/internal/shard"
)

const (
	// lanes is how many pipelines a server can have in flight. With few, the calls
	// that arrive during one round trip share the next; a lone call waits for nothing.
	lanes = 2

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

	// taken is set by whichever comes first: a lane, to send the call, or its
	// caller, to give it up. In the second case it was certainly not sent.
	taken atomic.Bool
	done  chan struct{}
	reply any
	err   error
}

func (c *call) size() (bytes int) {
	for _, arg := range c.args {
		if b, ok := arg.([]byte); ok {
			bytes += len(b)
		}
	}
	return bytes
}

// runLane sends the server's queued calls, in pipelines, until stop is closed.
func (srv *server) runLane(stop <-chan struct{}) {
	batch := make([]*call, 0, maxPipelineCalls)
	for {
		select {
		case first := <-srv.queue:
			batch = gather(batch[:0], first, srv.queue)
		case <-stop:
			return
		}
		if len(batch) > 0 {
			srv.send(batch)
		}
		for _, c := range batch {
			close(c.done)
		}
		clear(batch)
	}
}

// gather takes next and whatever else is queued, but for calls that were given up.
func gather(batch []*call, next *call, queue <-chan *call) []*call {
	for bytes := 0; ; {
		if next.taken.CompareAndSwap(false, true) {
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
	ctx, cancel := context.WithTimeout(context.Background(), srv.timeout)
	defer cancel()
	execute(ctx, srv.client.Load(), batch)
	srv.breaker.observe(batch)
}

// execute runs calls in one pipeline, and in a second those whose script Redis lacks.
func execute(ctx context.Context, client *goredis.Client, calls []*call) {
	roundTrip(ctx, client, calls, func(c *call) []any { return c.args })

	lacksScript := func(c *call) bool { return c.err != nil && goredis.HasErrorPrefix(c.err, "NOSCRIPT") }
	if !slices.ContainsFunc(calls, lacksScript) {
		return
	}
	again := slices.DeleteFunc(slices.Clone(calls), func(c *call) bool { return !lacksScript(c) })
	loaded := make(map[*script]bool)
	roundTrip(ctx, client, again, func(c *call) []any {
		if loaded[c.script] {
			return c.args
		}
		loaded[c.script] = true
		return append([]any{"eval", c.script.source}, c.args[2:]...)
	})
}

func roundTrip(ctx context.Context, client *goredis.Client, calls []*call, args func(*call) []any) {
	pipe := client.Pipeline()
	cmds := make([]*goredis.Cmd, len(calls))
	for i, c := range calls {
		cmds[i] = pipe.Do(ctx, args(c)...)
	}
	_, pipeErr := pipe.Exec(ctx)
	for i, c := range calls {
		c.reply, c.err = cmds[i].Result()
		switch {
		case errors.Is(c.err, goredis.Nil):
			c.err = nil
		case c.err == nil && c.reply == nil:
			c.err = pipeErr // it was never answered
		}
	}
}
