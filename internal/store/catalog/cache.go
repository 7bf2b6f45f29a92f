package catalog

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

const (
	// cacheSize bounds the entries of each cache. Only what exists, or belongs to
	// a good credential, is cached, so no flood of bad credentials can push it out.
	cacheSize = 250_000

	// A shared store's entries are served without a word from it for as long as
	// stale entries would be, within these bounds.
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
	return stamp{stripe: stripe, epoch: e.stripes[stripe].Load(), at: time.Since(e.start)}
}

// age returns how long ago what was read under the stamps was last known to
// hold, or false if it may since have changed.
func (e *Epochs) age(stamps []stamp, now time.Duration) (age time.Duration, holds bool) {
	for _, s := range stamps {
		if e.stripes[s.stripe].Load() != s.epoch {
			return 0, false
		}
		if e.shared {
			checked := time.Duration(e.checked[s.stripe.Shard()].Load())
			age = max(age, now-max(s.at, checked))
		}
	}
	return age, true
}

// entry is a cached value, and a stamp for each stripe that it was read from.
type entry[V any] struct {
	stamps []stamp
	value  V
}

type cache[K comparable, V any] struct {
	epochs  *Epochs
	entries *otter.Cache[K, *entry[V]]
	// revalidatedAt is a duration since the start of the epochs. What was read before it is read again.
	revalidatedAt atomic.Int64
}

func newCache[K comparable, V any](epochs *Epochs) *cache[K, V] {
	entries := otter.Must(&otter.Options[K, *entry[V]]{MaximumSize: cacheSize})
	return &cache[K, V]{epochs: epochs, entries: entries}
}

// revalidate has each entry read again before it is next served, if the store answers.
func (c *cache[K, V]) revalidate() { c.revalidatedAt.Store(int64(time.Since(c.epochs.start))) }

// trusts reports whether an entry can be served without asking the store.
func (c *cache[K, V]) trusts(e *entry[V]) bool {
	now := time.Since(c.epochs.start)
	age, holds := c.epochs.age(e.stamps, now)
	if !holds || !c.epochs.shared {
		return holds
	}
	if age >= min(max(c.epochs.stale(), minTrust), maxTrust) {
		return false
	}
	// The oldest that may be served differs between stripes, so that not all are read at once.
	oldest := now - rereadAfter + time.Duration(e.stamps[0].stripe)*time.Millisecond
	readAt := e.stamps[0].at
	return readAt >= oldest && readAt >= time.Duration(c.revalidatedAt.Load())
}

// servesInOutage reports whether an entry can be served while the store cannot be read.
func (c *cache[K, V]) servesInOutage(e *entry[V]) bool {
	age, holds := c.epochs.age(e.stamps, time.Since(c.epochs.start))
	return holds && age < c.epochs.stale()
}

// get returns the cached value of key, or else what load puts in a new entry.
func (c *cache[K, V]) get(key K, load func(*entry[V]) error) (*V, error) {
	old, cached := c.entries.GetIfPresent(key)
	if cached && c.trusts(old) {
		return &old.value, nil
	}
	fresh := new(entry[V])
	err := load(fresh)
	if err == nil {
		c.entries.Set(key, fresh)
		return &fresh.value, nil
	}
	if !cached {
		return nil, err
	}
	if errors.Is(err, storeerr.ErrNotFound) {
		c.entries.Invalidate(key)
		return nil, err
	}
	if c.servesInOutage(old) {
		return &old.value, nil
	}
	return nil, err
}
