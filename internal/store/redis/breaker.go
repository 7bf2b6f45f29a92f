package redis

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// tripAfter is how many pipelines in a row must fail before a server is skipped.
const tripAfter = 3

// breaker keeps requests from waiting for a server that is out. While it is open
// nothing is sent but the link's probes. It logs each outage at its start and end.
type breaker struct {
	log       *zap.Logger
	sometimes rate.Sometimes

	failures atomic.Int32
	outage   atomic.Pointer[outage]
}

// outage is the error of a call that was skipped.
type outage struct {
	// since is zero for a server that is only waiting for its first probe.
	since time.Time
	cause error
}

func (o *outage) logged() bool { return o != nil && !o.since.IsZero() }

func (o *outage) Error() string { return fmt.Sprintf("Redis is unavailable: %v", o.cause) }
func (o *outage) Unwrap() []error {
	return []error{o.cause, storeerr.ErrNotSent, storeerr.ErrSkipped}
}

// check returns an error if the breaker is open.
func (b *breaker) check() error {
	if o := b.outage.Load(); o != nil {
		return o
	}
	return nil
}

// observe takes in the results of a pipeline.
func (b *breaker) observe(calls []*call) {
	var refused error
	for _, c := range calls {
		switch {
		case c.err == nil || isRedirect(c.err):
		case isReadOnly(c.err):
			// A demoted primary goes on answering reads, which would hide this.
			b.open(c.err)
			return
		case isOutage(c.err):
			if b.failures.Add(1) >= tripAfter {
				b.open(c.err)
			}
			return
		default:
			refused = c.err
		}
	}
	b.failures.Store(0)
	if refused != nil {
		b.sometimes.Do(func() { b.log.Error("Redis refused a command", zap.Error(refused)) })
	}
}

func (b *breaker) open(cause error) {
	current := b.outage.Load()
	if current.logged() {
		return
	}
	if b.outage.CompareAndSwap(current, &outage{since: time.Now(), cause: cause}) {
		b.log.Error("Redis is unavailable, and is skipped until it is back", zap.Error(cause))
	}
}

// explain gives an outage its latest cause.
func (b *breaker) explain(cause error) {
	if o := b.outage.Load(); o != nil {
		b.outage.CompareAndSwap(o, &outage{since: o.since, cause: cause})
	}
}

// close lets calls through again, and reports whether the breaker was open.
func (b *breaker) close() bool {
	b.failures.Store(0)
	o := b.outage.Swap(nil)
	if o.logged() {
		b.log.Info("Redis is back", zap.Duration("outage", time.Since(o.since)))
	}
	return o != nil
}

// isReadOnly reports whether a write has reached a replica, as it does after a failover.
func isReadOnly(err error) bool { return goredis.IsReadOnlyError(err) }

// hasCode reports whether Redis has answered with an error that starts with any of the codes.
func hasCode(err error, codes ...string) bool {
	if err == nil {
		return false
	}
	return slices.ContainsFunc(codes, func(code string) bool { return goredis.HasErrorPrefix(err, code) })
}

// mentions reports whether the text of an error holds any of the phrases.
func mentions(err error, phrases ...string) bool {
	if err == nil {
		return false
	}
	return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(err.Error(), phrase) })
}

// isRedirect reports whether a call met a Cluster slot that has moved, or is moving.
func isRedirect(err error) bool { return hasCode(err, "MOVED", "ASK", "TRYAGAIN") }

// isAuthError goes by the text, since the client of a Sentinel or Cluster flattens its causes.
func isAuthError(err error) bool {
	return mentions(err, "WRONGPASS", "NOAUTH", "NOPERM", "without any password configured")
}

// isOutage tells a server that cannot serve from one that has refused a command.
func isOutage(err error) bool {
	if err == nil || errors.Is(err, errTooFewReplicas) {
		return false
	}
	if !errors.As(err, new(goredis.Error)) || isReadOnly(err) {
		return true
	}
	return hasCode(err, "LOADING", "BUSY", "MASTERDOWN", "CLUSTERDOWN", "NOAUTH", "WRONGPASS", "max number of clients")
}
