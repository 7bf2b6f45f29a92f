// Package room divides the store's room for keyed requests among those who make them.
//
// A store keeps a Count of what each owner holds, in memory, and says how full it is. A keyed request
// needs a Ticket before it is sent, and asks that ticket whether its response may be stored whole.
package room

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/account/share"
)

// Pool names the store's room to the operator.
const Pool = "store"

// MaxBound is the largest max_stored that a plan can have.
const MaxBound = 1 << 50

// maxOwners is how many owners a sweep leaves in a count. The owners who hold the least are forgotten.
const maxOwners = 250_000

// Fill is how full a store is, in bytes. Its Size is zero if no bound is known.
type Fill struct{ Used, Size int64 }

// Part returns how much of the store is used, from 0 to about 1. It is 0 if no bound is known.
func (f Fill) Part() float64 {
	if f.Size == 0 {
		return 0
	}
	return float64(f.Used) / float64(f.Size)
}

// AtMost returns how much of a store some bytes can use before that is measured again. Redis's
// allocator rounds a length up by as much as a quarter.
func AtMost(bytes int64) int64 { return bytes + bytes/4 }

// Store is what the rules of room need of a store.
type Store interface {
	// Holdings returns the count, which follows what is stored, imported, dropped and erased.
	Holdings() *Count
	// Fill tells, with no call to the store, how full the part of it is that has a shard.
	Fill(shard.Shard) Fill
	// DropResponses leaves only the status of each of an account's stored responses that has a
	// body. Their keys stay taken until they expire. It is safe to repeat.
	DropResponses(ctx context.Context, account string) (Dropped, error)
}

// Dropped is how many responses have lost their bodies, and how many bytes that has freed.
type Dropped struct{ Responses, Bytes int64 }

// Count is what each owner holds. The zero value is ready for use.
type Count struct {
	mu     sync.Mutex
	owners map[string]*holder
}

type holder struct {
	held Holding
	// running counts the owner's tickets on this node.
	running int64
	// typical is a moving average of its responses' lengths.
	typical int64
	// arriving is the length of its responses that are on their way to the store.
	arriving int64
}

// holder returns an owner's entry, and makes it if there is none. The caller must hold mu.
func (c *Count) holder(owner string) *holder {
	h := c.owners[owner]
	if h == nil {
		if c.owners == nil {
			c.owners = make(map[string]*holder)
		}
		h = new(holder)
		c.owners[owner] = h
	}
	return h
}

// Add counts a record that has been stored.
func (c *Count) Add(r Record, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	h := c.holder(r.Owner)
	h.held = h.held.unexpired(now).With(r, now)
}

// Set replaces what an owner holds.
func (c *Count) Set(owner string, held Holding) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.holder(owner).held = slices.Clone(held)
}

// SetAll replaces what every owner holds. It keeps the census's holdings, which must not be used again.
func (c *Count) SetAll(census Census) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, h := range c.owners {
		h.held = nil
	}
	for owner, held := range census {
		c.holder(owner).held = held
	}
}

// OwnersOf returns the owners that an account's records can have.
func OwnersOf(account string) []string { return []string{account, share.OfPublishable(account)} }

// Held returns the bytes that an owner holds.
func (c *Count) Held(owner string, now time.Time) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if h := c.owners[owner]; h != nil {
		return h.held.At(now)
	}
	return 0
}

// HeldBy returns the bytes that an account holds, including what its publishable keys hold.
func (c *Count) HeldBy(account string, now time.Time) (bytes int64) {
	for _, owner := range OwnersOf(account) {
		bytes += c.Held(owner, now)
	}
	return bytes
}

// Total returns the bytes that all owners hold.
func (c *Count) Total(now time.Time) (bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, h := range c.owners {
		bytes += h.held.At(now)
	}
	return bytes
}

// Held is an owner, and the bytes that it holds.
type Held struct {
	Owner string
	Bytes int64
}

// Ranking returns the owners that hold anything, from the most to the least.
func (c *Count) Ranking(now time.Time) []Held {
	c.mu.Lock()
	all := make([]Held, 0, len(c.owners))
	for owner, h := range c.owners {
		if bytes := h.held.At(now); bytes > 0 {
			all = append(all, Held{Owner: owner, Bytes: bytes})
		}
	}
	c.mu.Unlock()
	slices.SortFunc(all, func(a, b Held) int {
		return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Owner, b.Owner))
	})
	return all
}

// Sweep forgets the owners whose records have all expired, and if there are still too many, the
// owners who hold the least. It returns both.
func (c *Count) Sweep(now time.Time) (expired, least []string) { return c.sweep(now, maxOwners) }

func (c *Count) sweep(now time.Time, most int) (expired, least []string) {
	c.mu.Lock()
	for owner, h := range c.owners {
		if h.running > 0 || len(h.held.unexpired(now)) > 0 {
			continue
		}
		delete(c.owners, owner)
		if len(h.held) > 0 {
			expired = append(expired, owner)
		}
	}
	crowded := len(c.owners) > most
	c.mu.Unlock()
	if !crowded {
		return expired, nil
	}

	ranking := c.Ranking(now)
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, held := range ranking[min(most, len(ranking)):] {
		if h := c.owners[held.Owner]; h != nil && h.running == 0 {
			delete(c.owners, held.Owner)
			least = append(least, held.Owner)
		}
	}
	return expired, least
}
