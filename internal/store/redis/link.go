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

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

const (
	// redirectPause is the wait before a call is sent again to a slot that is moving.
	redirectPause = 10 * time.Millisecond
	// waveArgs is about how many arguments the calls of a wave have together.
	waveArgs = 4000
)

var (
	errTimeout     = errors.New("no answer from Redis in time")
	errNeverQueued = fmt.Errorf("%w: %w", errTimeout, storeerr.ErrNotSent)
)

// link carries each call to the primary of its shard. Every primary has its own
// pipelines and breaker, so a primary that is out holds up only its own calls.
type link struct {
	opts   Options
	log    *zap.Logger
	dial   func() goredis.UniversalClient
	spaces *[shard.Count]string
	steps  *joiner
	// recovered is called at the end of an outage.
	recovered   func(context.Context)
	continuity  continuity
	permissions permissions

	client    atomic.Pointer[goredis.UniversalClient]
	routes    [shard.Count]atomic.Pointer[server]
	deadlines store.Deadlines
	// moved wakes maintain when a route is out of date.
	moved chan struct{}

	// These belong to connect, and then to maintain.
	formatChecked bool
	byAddr        map[string]*server
}

func (l *link) subscribe(ctx context.Context, channels ...string) *goredis.PubSub {
	return (*l.client.Load()).Subscribe(ctx, channels...)
}

// primaries returns each server, with the first of its shards.
func (l *link) primaries() map[*server]shard.Shard {
	servers := make(map[*server]shard.Shard)
	for sh := shard.Count - 1; sh >= 0; sh-- {
		servers[l.routes[sh].Load()] = shard.Shard(sh)
	}
	return servers
}

// do runs calls, in no particular order, and waits for them within the budget of
// ctx. After an error their replies must not be read.
func (l *link) do(ctx context.Context, calls ...*call) error {
	if len(calls) == 0 {
		return nil
	}
	if work := longwork.Of(ctx); work != nil {
		return l.doLong(ctx, work, calls)
	}
	budget := store.BudgetOf(ctx)
	srv := l.routes[calls[0].shard].Load()
	turn, err := srv.turns.Take(budget, cmp.Or(calls[0].owner, budget.Owner), calls[0].responseBytes)
	if err != nil {
		return err
	}
	defer turn.End()

	start := time.Now()
	left := budget.Left(l.opts.Timeout) + extraTime(calls)
	if left <= 0 && (left <= -maxExtension || !srv.nodeOverloaded()) {
		metrics.StoreErrors.Inc()
		return errNeverQueued
	}
	// The timeout is not that of ctx: a call is not abandoned because its caller has left.
	timeout := l.deadlines.After(start, max(left, 0))
	err = l.sendFollowingSlots(calls, timeout, start.Add(left+maxExtension))
	if err != nil {
		metrics.StoreErrors.Inc()
	}
	if err == nil && len(calls) == 1 {
		// On a busy node a request then waits for a CPU, which is not the store's delay.
		budget.Spend(calls[0].answered.Sub(start))
	} else {
		budget.Spend(time.Since(start))
	}
	return err
}

// doEach is do for calls that do not depend on each other, so that a primary which is out fails only its
// own calls. It returns the calls whose replies can be read. ctx must not be a request's.
func (l *link) doEach(ctx context.Context, calls []*call) (answered []*call, firstErr error) {
	var mu sync.Mutex
	var wg sync.WaitGroup
	for _, group := range l.byServer(calls) {
		wg.Go(func() {
			err := l.do(ctx, group...)
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				answered = append(answered, group...)
			} else if firstErr == nil {
				firstErr = err
			}
		})
	}
	wg.Wait()
	return answered, firstErr
}

// byServer groups calls by the primary of their shard.
func (l *link) byServer(calls []*call) map[*server][]*call {
	groups := make(map[*server][]*call)
	for _, c := range calls {
		srv := l.routes[c.shard].Load()
		groups[srv] = append(groups[srv], c)
	}
	return groups
}

// isUp reports whether calls are being sent to a shard's primary.
func (l *link) isUp(sh shard.Shard) bool { return l.routes[sh].Load().breaker.check() == nil }

// sendFollowingSlots sends calls, and sends a call again if its slot has moved.
func (l *link) sendFollowingSlots(calls []*call, timeout <-chan struct{}, latest time.Time) error {
	err := l.send(calls, timeout, latest)
	for isRedirect(err) {
		// Following ASK would gain nothing: a script with several keys is refused at
		// both ends until its slot has moved.
		l.noteMoved()
		select {
		case <-time.After(redirectPause):
		case <-timeout:
			return err
		}
		calls = slices.DeleteFunc(slices.Clone(calls), func(c *call) bool { return c.err == nil })
		err = l.send(calls, timeout, latest)
		if storeerr.NotSent(err) {
			return errTimeout // it was sent before
		}
	}
	return err
}

func (l *link) noteMoved() { wake(l.moved) }

// wake signals on a channel that has room for one signal, unless a signal is waiting there already.
func wake(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}

// doInWaves is do for any amount of work. It sends no more at once than Redis gets
// through in a small part of the timeout, and holds up requests no longer than that.
func (l *link) doInWaves(ctx context.Context, calls []*call) error {
	for len(calls) > 0 {
		n, args := 0, 0
		for n < len(calls) && args < waveArgs {
			args += len(calls[n].args)
			n++
		}
		if err := l.do(ctx, calls[:n]...); err != nil {
			return err
		}
		calls = calls[n:]
	}
	return nil
}

// send queues the calls, and returns the first of their errors. An overloaded node waits past the timeout,
// until latest.
func (l *link) send(calls []*call, timeout <-chan struct{}, latest time.Time) (err error) {
	for _, c := range calls {
		if err := l.routes[c.shard].Load().breaker.check(); err != nil {
			return err
		}
		c.done = make(chan struct{})
		c.taken.Store(false)
		c.unreplicated = nil
	}
	for _, c := range calls {
		if !l.routes[c.shard].Load().queueFor(c).put(c, timeout) {
			return giveUp(calls)
		}
	}
	for _, c := range calls {
		select {
		case <-c.done:
		case <-timeout:
			if !l.extend(c, latest) {
				return giveUp(calls)
			}
		}
		if err == nil {
			err = c.err
		}
	}
	return err
}

// extend waits for a call past its timeout, for as long as that is the node's own doing, and
// reports whether the call is done.
func (l *link) extend(c *call, latest time.Time) bool {
	for time.Now().Before(latest) && l.routes[c.shard].Load().nodeOverloaded() {
		select {
		case <-c.done:
			return true
		case <-time.After(min(extensionStep, time.Until(latest))):
		}
	}
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

// giveUp withdraws the calls that have not been sent.
func giveUp(calls []*call) error {
	err := errNeverQueued
	for _, c := range calls {
		if !c.taken.CompareAndSwap(false, true) {
			err = errTimeout
		}
	}
	return err
}

func (l *link) close() error {
	for srv := range l.primaries() {
		close(srv.stop)
	}
	return (*l.client.Load()).Close()
}
