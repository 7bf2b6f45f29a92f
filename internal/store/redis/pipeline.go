package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// resends bounds how often a pipeline is sent again after its connection has broken.
const resends = 2

var errTooFewReplicas = errors.New("fewer replicas than wait_replicas acknowledged a write in time")

// pipeline is a way to send calls together.
type pipeline struct {
	client *goredis.Client
	// replicas is how many must acknowledge the durable calls, within patience.
	replicas int64
	patience time.Duration
}

// execute runs calls in one pipeline. It sends again those that a broken connection has
// left unanswered, and those whose script Redis lacks.
func (p pipeline) execute(ctx context.Context, calls []*call) {
	p.roundTrip(ctx, calls)
	for try, left := 0, calls; try <= resends && ctx.Err() == nil; try++ {
		if !slices.ContainsFunc(left, (*call).unfinished) {
			break
		}
		left = slices.DeleteFunc(slices.Clone(left), func(c *call) bool { return !c.unfinished() })
		p.roundTrip(ctx, left)
	}
	for _, c := range calls {
		c.conclude()
	}
}

// conclude gives a call its final error, once it has its reply.
func (c *call) conclude() {
	switch {
	case c.err == nil && c.unreplicated != nil && c.durable && (c.script == nil || c.word() == "ok"):
		c.err, c.mayHaveRun = c.unreplicated, true
	case c.err != nil && !c.mayHaveRun && (isRefusal(c.err) || isDialError(c.err)):
		c.err = fmt.Errorf("%w: %w", c.err, storeerr.ErrNotSent)
	}
}

func (c *call) unfinished() bool { return c.err != nil && (c.lacksScript() || isBroken(c.err)) }

func (c *call) lacksScript() bool { return c.err != nil && goredis.HasErrorPrefix(c.err, "NOSCRIPT") }

func (p pipeline) roundTrip(ctx context.Context, calls []*call) {
	pipe := p.client.Pipeline()
	cmds := make([]*goredis.Cmd, len(calls))
	var loaded []*script
	durable := false
	for i, c := range calls {
		load := c.lacksScript() && !slices.Contains(loaded, c.script)
		if load {
			loaded = append(loaded, c.script)
		}
		cmds[i], durable = pipe.Do(ctx, c.wire(load)...), durable || c.durable
	}
	var wait *goredis.Cmd
	if p.replicas > 0 && durable {
		// In the same pipeline, because WAIT covers the writes of its own connection.
		wait = pipe.Do(ctx, "wait", p.replicas, max(p.patience.Milliseconds(), 1))
	}
	_, pipeErr := pipe.Exec(ctx)
	for i, c := range calls {
		p.note(c, cmds[i], wait, pipeErr)
	}
}

// note gives a call its result. wait is nil if no replica was waited for.
func (p pipeline) note(c *call, cmd, wait *goredis.Cmd, pipeErr error) {
	c.reply, c.err = cmd.Result()
	switch {
	case errors.Is(c.err, goredis.Nil):
		c.err = nil
	case c.err == nil && c.reply == nil:
		c.err = pipeErr // it was never answered
	case wait != nil && c.durable && c.err == nil:
		c.unreplicated = nil
		if have, err := wait.Int64(); isBroken(err) {
			c.err = err
		} else if err != nil || have < p.replicas {
			c.unreplicated = cmp.Or(err, errTooFewReplicas)
		}
	}
	c.mayHaveRun = c.mayHaveRun || isBroken(c.err) && !isDialError(c.err)
}

// isBroken reports whether an error is the connection's, and not an answer from Redis.
func isBroken(err error) bool {
	return err != nil && !errors.Is(err, errTooFewReplicas) && !errors.As(err, new(goredis.Error))
}

func isDialError(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "dial"
}

// isRefusal reports whether Redis has turned a call away whole. It refuses a script for
// these causes only before its first write.
func isRefusal(err error) bool {
	return slices.ContainsFunc([]string{"OOM", "NOREPLICAS", "READONLY", "MISCONF", "LOADING", "BUSY", "MASTERDOWN", "CLUSTERDOWN", "CROSSSLOT"}, func(code string) bool {
		// Before Redis 7, a script's error has the code further in.
		return goredis.HasErrorPrefix(err, code+" ") || strings.Contains(err.Error(), " -"+code+" ")
	})
}
