package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
)

const (
	// longLanes bounds the pipelines of long work that a primary has at once.
	longLanes = 4
	// The timeout of a call of long work doubles with each try, between these bounds.
	firstLongTimeout = 2 * time.Second
	lastLongTimeout  = 8 * time.Second
	// longPatience bounds how long such a call is tried again.
	longPatience = 30 * time.Second
	// triesToBegin bounds the tries of work that Redis has not answered yet, which loses nothing by failing.
	triesToBegin = 3
)

// longTimeout returns the timeout of a try. The first try is number 0.
func (o Options) longTimeout(try int) time.Duration {
	return max(min(firstLongTimeout<<min(try, 8), lastLongTimeout), o.Timeout)
}

// doLong is do for long work. Its calls share no pipeline with a request's calls, so each kind keeps its own
// timeout. Their failures open no breaker.
func (l *link) doLong(ctx context.Context, work *longwork.Work, calls []*call) error {
	for len(calls) > 0 {
		n := pipelineLength(calls)
		if err := l.retryLong(ctx, work, calls[:n]); err != nil {
			metrics.StoreErrors.Inc()
			return err
		}
		calls = calls[n:]
	}
	return nil
}

// pipelineLength returns how many of the first calls fit one pipeline.
func pipelineLength(calls []*call) int {
	n, bytes := 0, 0
	for n < min(len(calls), maxPipelineCalls) && bytes < maxPipelineBytes {
		bytes += calls[n].size()
		n++
	}
	return n
}

// retryLong sends calls until they are answered, or that is not worth waiting for.
func (l *link) retryLong(ctx context.Context, work *longwork.Work, calls []*call) (err error) {
	if err := l.outageNotWorthWaiting(work, calls); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, longPatience)
	defer cancel()
	tries := 0
	background.Retry(ctx, func(ctx context.Context) bool {
		calls = l.tryLong(ctx, calls, l.opts.longTimeout(tries))
		tries++
		if len(calls) == 0 {
			err = nil
			work.Answered.Store(true)
			return true
		}
		if final := slices.IndexFunc(calls, (*call).failedForGood); final >= 0 {
			err = calls[final].err
			return true
		}
		if slices.ContainsFunc(calls, func(c *call) bool { return isOutage(c.err) }) {
			work.Outages.Add(1)
		}
		// The cause is not wrapped, since it may say that nothing was sent, which is not so of the other calls.
		err = fmt.Errorf("a call to Redis has failed %d times: %s", tries, calls[0].err.Error())
		if isRedirect(calls[0].err) {
			l.noteMoved()
			return false
		}
		neverBegan := !work.Answered.Load() && tries >= triesToBegin
		return neverBegan || l.outageNotWorthWaiting(work, calls) != nil
	})
	return err
}

func (c *call) failedForGood() bool {
	return !isOutage(c.err) && !isRedirect(c.err) && !c.lacksScript()
}

// outageNotWorthWaiting returns the error of a primary that is being skipped, or nil if the work should wait
// for it: the work was under way when the outage began, and the primary is known to hold our format.
func (l *link) outageNotWorthWaiting(work *longwork.Work, calls []*call) error {
	for _, c := range calls {
		o := l.routes[c.shard].Load().breaker.outage.Load()
		if o == nil {
			continue
		}
		wasUnderWay := work.Answered.Load() && !o.since.Before(work.Began)
		if !wasUnderWay || isFormatError(o.cause) {
			return o
		}
	}
	return nil
}

// tryLong sends each call once, and returns the calls that have failed.
func (l *link) tryLong(ctx context.Context, calls []*call, timeout time.Duration) (failed []*call) {
	for srv, batch := range l.byServer(calls) {
		srv.sendLong(ctx, batch, timeout)
	}
	for _, c := range calls {
		if c.err != nil {
			c.interrupted = true
			failed = append(failed, c)
		}
	}
	return failed
}

var errNoLane = errors.New("other exports, reports and listings have kept Redis busy")

func (srv *server) sendLong(ctx context.Context, batch []*call, timeout time.Duration) {
	client := srv.client.Load()
	if client == nil || !srv.takeLongLane(ctx) {
		for _, c := range batch {
			c.err = cmp.Or(srv.breaker.check(), errNoLane)
		}
		return
	}
	defer func() { <-srv.longLanes }()
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	p := pipeline{client: client.WithTimeout(timeout), replicas: srv.opts.WaitReplicas, patience: timeout / 2}
	srv.steps.run(batch, func(calls []*call) { p.execute(ctx, calls) })
}

// takeLongLane takes a free lane even if ctx has ended, since no other call is dropped for that.
func (srv *server) takeLongLane(ctx context.Context) bool {
	select {
	case srv.longLanes <- struct{}{}:
		return true
	default:
	}
	select {
	case srv.longLanes <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}
