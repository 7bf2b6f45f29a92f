// Package share divides what accounts have in common, so that none can take it all.
//
// An owner is whoever a share belongs to. That is an account, or what OfAddress or OfPublishable returns.
package share

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/metrics"
)

const (
	// maxNamed bounds the owners that are named for each pool, and so the lines in the log and
	// the series of the metric.
	maxNamed = 10
	// An owner is named for namedFor after it was last over its share, and is logged once in logEvery.
	namedFor = 5 * time.Minute
	logEvery = time.Minute
)

// Excess says that an owner has lately wanted more than its share of a pool.
type Excess struct {
	Pool, Owner string
	// Times counts how often it has been refused or made to wait, since it was first named.
	Times int64

	last, logged time.Time
}

// register keeps the owners who have lately been over a share.
type register struct {
	mu     sync.Mutex
	log    *zap.Logger
	byPool map[string][]*Excess
}

// excesses belongs to the process, as its metrics and its memory do.
var excesses = newRegister()

func newRegister() *register {
	return &register{log: zap.NewNop(), byPool: make(map[string][]*Excess)}
}

// LogTo sets the log that Over writes to.
func LogTo(log *zap.Logger) {
	excesses.mu.Lock()
	defer excesses.mu.Unlock()
	excesses.log = log
}

// Over tells the operator that an owner is over its share of a pool: in the log, the metrics and health.
func Over(pool, owner string) {
	metrics.OverShare.WithLabelValues(pool).Inc()
	excesses.note(pool, Name(owner), time.Now())
}

// Recent returns the owners who have been over a share in the last five minutes, by pool and owner.
func Recent() []Excess { return excesses.recent(time.Now()) }

func (r *register) note(pool, owner string, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.entry(pool, owner, now)
	if e == nil {
		return
	}
	e.Times++
	e.last = now
	if now.Sub(e.logged) >= logEvery {
		e.logged = now
		r.log.Warn("an account is over its share", zap.String("pool", pool), zap.String("account", owner))
	}
}

// entry returns nil if the pool has as many entries as it may, and all are in use.
func (r *register) entry(pool, owner string, now time.Time) *Excess {
	named := slices.DeleteFunc(r.byPool[pool], func(e *Excess) bool { return now.Sub(e.last) >= namedFor })
	r.byPool[pool] = named
	if i := slices.IndexFunc(named, func(e *Excess) bool { return e.Owner == owner }); i >= 0 {
		return named[i]
	}
	fresh := &Excess{Pool: pool, Owner: owner}
	if len(named) < maxNamed {
		r.byPool[pool] = append(named, fresh)
		return fresh
	}
	if i := slices.IndexFunc(named, func(e *Excess) bool { return now.Sub(e.last) >= logEvery }); i >= 0 {
		named[i] = fresh
		return fresh
	}
	return nil
}

func (r *register) recent(now time.Time) []Excess {
	r.mu.Lock()
	defer r.mu.Unlock()
	var all []Excess
	for _, named := range r.byPool {
		for _, e := range named {
			if now.Sub(e.last) < namedFor {
				all = append(all, *e)
			}
		}
	}
	slices.SortFunc(all, func(a, b Excess) int {
		return cmp.Or(cmp.Compare(a.Pool, b.Pool), cmp.Compare(a.Owner, b.Owner))
	})
	return all
}
