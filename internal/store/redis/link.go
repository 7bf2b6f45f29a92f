package redis

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/caddy-tollgate/tollgate/internal/errand"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/shard"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

const probeEvery = 250 * time.Millisecond

var (
	errTimeout     = errors.New("no answer from Redis in time")
	errNeverQueued = fmt.Errorf("%w: %w", errTimeout, idempotency.ErrNotSent)

	probeScript = loadScript("probe")
)

// server is a Redis primary, and the calls that wait for it.
type server struct {
	client  atomic.Pointer[goredis.Client]
	queue   chan *call
	timeout time.Duration
	breaker breaker
}

// link carries calls to Redis, and finds it again after an outage.
type link struct {
	opts   Options
	spaces *[shard.Count]string
	server *server
	stop   chan struct{}
	// recovered is called at the end of an outage.
	recovered func()
}

func newLink(dial func() goredis.UniversalClient, spaces *[shard.Count]string, opts Options, log *zap.Logger, recovered func()) *link {
	srv := &server{queue: make(chan *call, queueLength), timeout: opts.Timeout}
	srv.breaker.log, srv.breaker.sometimes = log, rate.Sometimes{Interval: time.Minute}
	srv.client.Store(dial().(*goredis.Client))
	l := &link{opts: opts, spaces: spaces, server: srv, stop: make(chan struct{}), recovered: recovered}
	for range lanes {
		go srv.runLane(l.stop)
	}
	return l
}

// connect checks that Redis can be written to and holds our format. Until it
// has succeeded, no call is sent.
func (l *link) connect() error {
	err := l.probe(context.Background())
	if err != nil {
		l.server.breaker.open(err)
	}
	return err
}

func (l *link) probe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, l.opts.connectTimeout())
	defer cancel()
	c := probeScript.call(0, []string{l.spaces[0] + "format", l.spaces[0] + "probe"}, formatVersion)
	execute(ctx, l.server.client.Load(), []*call{c})
	if c.err == nil && c.text() != strconv.Itoa(formatVersion) {
		return &store.FormatError{Store: fmt.Sprintf("the Redis prefix %q", l.opts.Prefix), Found: c.text(), Known: formatVersion}
	}
	if isAuthError(c.err) {
		return fmt.Errorf("the user or password in the Redis URL was refused: %w", c.err)
	}
	return c.err
}

// maintain probes Redis while it is out, until ctx ends.
func (l *link) maintain(ctx context.Context) {
	errand.Every(ctx, probeEvery, func() {
		if l.server.breaker.check() != nil && l.probe(ctx) == nil && l.server.breaker.close() {
			l.recovered()
		}
	})
}

func (l *link) subscribe(ctx context.Context, channel string) *goredis.PubSub {
	return l.server.client.Load().Subscribe(ctx, channel)
}

// do runs calls, in no particular order, and waits for them within the budget of
// ctx. After an error their replies must not be read.
func (l *link) do(ctx context.Context, calls ...*call) error {
	budget := store.BudgetOf(ctx)
	left := budget.Left(l.opts.Timeout)
	if left <= 0 {
		return errNeverQueued
	}
	if err := l.server.breaker.check(); err != nil {
		return err
	}
	defer budget.SpendSince(time.Now())
	timer := time.NewTimer(left)
	defer timer.Stop()

	for _, c := range calls {
		c.done = make(chan struct{})
		select {
		case l.server.queue <- c:
		case <-timer.C:
			return giveUp(calls)
		}
	}
	var err error
	for _, c := range calls {
		select {
		case <-c.done:
			if err == nil {
				err = c.err
			}
		case <-timer.C:
			return giveUp(calls)
		}
	}
	return err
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
	close(l.stop)
	return l.server.client.Load().Close()
}
