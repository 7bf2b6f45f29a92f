package catalog

import (
	"errors"
	"hash/maphash"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

const (
	// cacheSize bounds the entries of each cache. Only what exists, or belongs to
	// a good credential, is cached, so no flood of bad ones can push it out.
	cacheSize = 250_000

	// A shared store's entries are served without a word from it for as long as
	// stale ones would be, within these bounds.
	minTrust = time.Second
	maxTrust = 8 * time.Second
	// rereadAfter bounds how long they can hide a change that was made behind Tollgate's back.
	rereadAfter = 10 * time.Minute
)

// Epochs says which cached entries still hold. Each stripe has a number that
// grows when one of its documents changes. An entry notes the number before it
// is read from the store, so a read that races with a change is never served.
type Epochs struct {
	stripes [shard.Count * 256]atomic.Uint32

	shared   bool
	staleFor atomic.Int64
	start    time.Time
	checked  [shard.Count]atomic.Int64 // since start
}

// NewEpochs returns the epochs of a store that only this process writes to.
func NewEpochs() *Epochs { return &Epochs{start: time.Now()} }

// NewSharedEpochs returns the epochs of a store that others write to as well. The
// store must report their changes, and call Checked.
func NewSharedEpochs() *Epochs { return &Epochs{shared: true, start: time.Now()} }

// SetStaleFor sets how long after an entry was last known to hold it is still
// served, while the store cannot be read.
func (e *Epochs) SetStaleFor(d time.Duration) { e.staleFor.Store(int64(d)) }

func (e *Epochs) stale() time.Duration { return time.Duration(e.staleFor.Load()) }

// Invalidate drops the cached entries of a stripe.
func (e *Epochs) Invalidate(s shard.Stripe) { e.stripes[s].Add(1) }

// InvalidateShard drops the cached entries of a shard.
func (e *Epochs) InvalidateShard(s shard.Shard) {
	for i := range shard.Stripe(256) {
		e.Invalidate(shard.Stripe(s)<<8 | i)
	}
}

// Checked notes that every change made to a shard before the given time has been reported.
func (e *Epochs) Checked(s shard.Shard, at time.Time) { e.checked[s].Store(int64(at.Sub(e.start))) }

// stamp is the state of a stripe just before something in it was read.
type stamp struct {
	stripe shard.Stripe
	epoch  uint32
	at     time.Duration // since the start of the Epochs
}

func (e *Epochs) stamp(r Ref) stamp {
	stripe := r.Stripe()
	return stamp{stripe, e.stripes[stripe].Load(), time.Since(e.start)}
}

// age returns how long ago what was read under the stamps was last known to
// hold, or false if it may since have changed.
func (e *Epochs) age(stamps []stamp, now time.Duration) (age time.Duration, holds bool) {
	for _, s := range stamps {
		if e.stripes[s.stripe].Load() != s.epoch {
			return 0, false
		}
		if e.shared {
			age = max(age, now-max(s.at, time.Duration(e.checked[s.stripe.Shard()].Load())))
		}
	}
	return age, true
}

type entry[K comparable, V any] struct {
	key K
	// replaced is set once the store has been read again, whatever that gave.
	replaced atomic.Bool
	stamps   []stamp
	// room keeps the stamps beside the value, which saves each request a trip to memory.
	room  [2]stamp
	value V
}

type cache[K comparable, V any] struct {
	epochs  *Epochs
	entries *otter.Cache[K, *entry[K, V]]
	// recent has entries by a hash of their keys, and finds one in half the time that entries takes.
	recent [1 << 14]atomic.Pointer[entry[K, V]]
	seed   maphash.Seed
	// doubtedAt is since the start of the epochs. What was read before it is read again.
	doubtedAt atomic.Int64
}

func newCache[K comparable, V any](epochs *Epochs) *cache[K, V] {
	return &cache[K, V]{epochs: epochs, seed: maphash.MakeSeed(), entries: otter.Must(&otter.Options[K, *entry[K, V]]{MaximumSize: cacheSize})}
}

// doubt has each entry read again before it is next served, if the store answers.
func (c *cache[K, V]) doubt() { c.doubtedAt.Store(int64(time.Since(c.epochs.start))) }

// trusts reports whether an entry can be served without asking the store.
func (c *cache[K, V]) trusts(e *entry[K, V]) bool {
	var now time.Duration
	if c.epochs.shared {
		now = time.Since(c.epochs.start)
	}
	age, holds := c.epochs.age(e.stamps, now)
	if !holds || !c.epochs.shared {
		return holds
	}
	// The oldest that may be served differs between stripes, so that not all are read at once.
	oldest := now - rereadAfter + time.Duration(e.stamps[0].stripe)*time.Millisecond
	return age < min(max(c.epochs.stale(), minTrust), maxTrust) && e.stamps[0].at >= max(oldest, time.Duration(c.doubtedAt.Load()))
}

// find returns nil for a key that has no entry.
func (c *cache[K, V]) find(key K) *entry[K, V] {
	const tellOneIn = 16 // of its uses, which is enough for entries to choose what to keep
	recent := &c.recent[maphash.Comparable(c.seed, key)%uint64(len(c.recent))]
	e := recent.Load()
	if e == nil || e.key != key || e.replaced.Load() {
		if e, _ = c.entries.GetIfPresent(key); e != nil {
			recent.Store(e)
		}
	} else if rand.Uint32()%tellOneIn == 0 {
		c.entries.GetIfPresent(key)
	}
	return e
}

// get returns the cached value of key, or else what load puts in a new entry.
func (c *cache[K, V]) get(key K, load func(*entry[K, V]) error) (*V, error) {
	old := c.find(key)
	if old != nil && c.trusts(old) {
		return &old.value, nil
	}
	fresh := &entry[K, V]{key: key}
	fresh.stamps = fresh.room[:0]
	err := load(fresh)
	if old != nil && (err == nil || errors.Is(err, storeerr.ErrNotFound)) {
		old.replaced.Store(true)
	}
	switch {
	case err == nil:
		c.entries.Set(key, fresh)
		return &fresh.value, nil
	case old == nil:
	case errors.Is(err, storeerr.ErrNotFound):
		c.entries.Invalidate(key)
	default:
		if age, holds := c.epochs.age(old.stamps, time.Since(c.epochs.start)); holds && age < c.epochs.stale() {
			return &old.value, nil
		}
	}
	return nil, err
}
