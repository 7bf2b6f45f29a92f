package redis

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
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

// execute runs calls in one pipeline. It sends a call again if a broken connection has
// left it unanswered, or if Redis lacks its script.
func (p pipeline) execute(ctx context.Context, calls []*call) {
	p.roundTrip(ctx, calls)
	for try := 0; try <= resends && ctx.Err() == nil; try++ {
		var unfinished []*call
		for _, c := range calls {
			if c.lacksScript() || isBroken(c.err) {
				unfinished = append(unfinished, c)
			}
		}
		if len(unfinished) == 0 {
			break
		}
		p.roundTrip(ctx, unfinished)
	}
	for _, c := range calls {
		c.conclude()
	}
}

// conclude gives a call its final error, once it has its reply.
func (c *call) conclude() {
	if c.err != nil {
		if !c.mayHaveRun && (isRefusal(c.err) || isDialError(c.err)) {
			c.err = fmt.Errorf("%w: %w", c.err, storeerr.ErrNotSent)
		}
		return
	}
	if c.unreplicated == nil || !c.durable {
		return
	}
	hasWritten := c.script == nil || c.word() == "ok"
	if hasWritten {
		c.err = c.unreplicated
		c.mayHaveRun = true
	}
}

func (c *call) lacksScript() bool { return hasCode(c.err, "NOSCRIPT") }

// takeResult gives a call its result. wait is nil if no replica was waited for.
func (p pipeline) takeResult(c *call, cmd, wait *goredis.Cmd, pipeErr error) {
	c.reply, c.err = cmd.Result()
	switch {
	case errors.Is(c.err, goredis.Nil):
		c.err = nil
	case c.err == nil && c.reply == nil:
		c.err = pipeErr // it was never answered
	case wait != nil && c.durable && c.err == nil:
		p.takeAcknowledgments(c, wait)
	}
	if isBroken(c.err) && !isDialError(c.err) {
		c.mayHaveRun = true
	}
}

// takeAcknowledgments notes on a durable call what the pipeline's WAIT has said.
func (p pipeline) takeAcknowledgments(c *call, wait *goredis.Cmd) {
	c.unreplicated = nil
	replicas, err := wait.Int64()
	switch {
	case isBroken(err):
		c.err = err
	case err != nil:
		c.unreplicated = err
	case replicas < p.replicas:
		c.unreplicated = errTooFewReplicas
	}
}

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
		cmds[i] = pipe.Do(ctx, c.wire(load)...)
		durable = durable || c.durable
	}
	var wait *goredis.Cmd
	if p.replicas > 0 && durable {
		// In the same pipeline, because WAIT covers the writes of its own connection.
		wait = pipe.Do(ctx, "wait", p.replicas, max(p.patience.Milliseconds(), 1))
	}
	_, pipeErr := pipe.Exec(ctx)
	for i, c := range calls {
		p.takeResult(c, cmds[i], wait, pipeErr)
	}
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
	codes := []string{
		"OOM", "NOREPLICAS", "READONLY", "MISCONF", "LOADING", "BUSY", "MASTERDOWN", "CLUSTERDOWN", "CROSSSLOT",
	}
	return slices.ContainsFunc(codes, func(code string) bool {
		// Before Redis 7, a script's error has the code further in.
		return hasCode(err, code+" ") || mentions(err, " -"+code+" ")
	})
}
