package abuse

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/background"
)

const (
	followEvery = 250 * time.Millisecond
	readBatch   = 2000
	// These count the times that the store is followed. It is read even if nothing has
	// changed, which has it forget the blocks that have ended.
	sweepEvery, syncEvery = 40, 240
	// A list is read anew this often, which drops what has expired. A lifted block is
	// kept for longer than that, so no node that follows the store can miss it.
	rebuildEvery = time.Hour
	keepLifted   = 2 * rebuildEvery
)

// Errors of a List.
var (
	ErrNotBlocked = errors.New("no such block")
	ErrListFull   = errors.New("the blocklist is full")
)

// List is a store's blocks, in memory. It reads only what has changed, and goes on
// answering while the store cannot.
type List struct {
	Store Blocks

	mu  sync.RWMutex
	set Set
	// unsaved holds up to readBatch soft blocks.
	unsaved []Block

	// following serializes reads of the store, and guards the rest.
	following sync.Mutex
	sequence  int64
	builtAt   time.Time
	losses    int64
}

// lossCounter is a store that can lose its blocks while a node runs, and counts the times that it has.
type lossCounter interface{ Losses() int64 }

// Follow keeps the list in step until ctx ends.
func (l *List) Follow(ctx context.Context) {
	n, behind := 0, false
	background.Every(ctx, followEvery, func() {
		var unsaved []Block
		l.change(func(*Set) { unsaved, l.unsaved = l.unsaved, nil })
		l.save(ctx, unsaved...)
		n++
		if l.Store.BlocksChanged() || behind || n%syncEvery == 0 {
			behind = l.Sync(ctx) != nil // the store logs its failure
		}
		if n%sweepEvery == 0 {
			l.change(func(s *Set) { s.sweepSoft(time.Now()) })
		}
	})
}

func (l *List) change(f func(*Set)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f(&l.set)
}

func (l *List) add(blocks ...Block) {
	l.change(func(s *Set) {
		for _, b := range blocks {
			s.Add(b)
		}
	})
}

// Sync reads what has changed in the store.
func (l *List) Sync(ctx context.Context) error {
	l.following.Lock()
	defer l.following.Unlock()
	var losses int64
	if counter, ok := l.Store.(lossCounter); ok {
		losses = counter.Losses()
	}
	latest, err := l.read(ctx)
	if l.builtAt.IsZero() && err == nil {
		l.builtAt = time.Now()
	}
	if err != nil {
		return err
	}
	// A store whose sequence has gone back has lost blocks. If the store has taken new blocks
	// since then, only its count of losses tells.
	lost := latest < l.sequence || losses != l.losses
	if !lost && time.Since(l.builtAt) < rebuildEvery {
		return nil
	}
	fresh := &List{Store: l.Store}
	if _, err := fresh.read(ctx); err != nil {
		return err
	}
	l.sequence, l.builtAt, l.losses = fresh.sequence, time.Now(), losses
	l.change(func(s *Set) { *s = fresh.set })
	return nil
}

func (l *List) read(ctx context.Context) (latest int64, err error) {
	for {
		blocks, latest, err := l.Store.ReadBlocks(ctx, l.sequence, readBatch)
		if err != nil || len(blocks) == 0 {
			return latest, err
		}
		l.add(blocks...)
		l.sequence = blocks[len(blocks)-1].Sequence
	}
}

// Put stores an operator's blocks, which are in force here when it returns.
func (l *List) Put(ctx context.Context, blocks []Block) error {
	now, added := time.Now(), make(map[Kind]int)
	for _, b := range blocks {
		if l.BlockedFor(b.Target, now) <= 0 {
			added[b.Kind]++
		}
	}
	for kind, n := range added {
		l.mu.RLock()
		n += l.set.count(kind)
		l.mu.RUnlock()
		if n > Capacity[kind] {
			return fmt.Errorf("%w: it takes %d of the kind %s", ErrListFull, Capacity[kind], kind)
		}
	}
	return l.write(ctx, blocks...)
}

// Extend is Put, except that it leaves out a block that would shorten a block in force.
func (l *List) Extend(ctx context.Context, blocks []Block) error {
	if err := l.Sync(ctx); err != nil {
		return err
	}
	return l.Put(ctx, slices.DeleteFunc(slices.Clone(blocks), func(b Block) bool {
		return b.Until != 0 && l.BlockedFor(b.Target, time.UnixMilli(b.Until)) > time.Second
	}))
}

func (l *List) write(ctx context.Context, blocks ...Block) error {
	if err := l.Store.WriteBlocks(ctx, blocks); err != nil {
		return err
	}
	return l.Sync(ctx)
}

// Lift ends a block.
func (l *List) Lift(ctx context.Context, t Target) error {
	if err := l.Sync(ctx); err != nil {
		return err
	}
	if l.BlockedFor(t, time.Now()) <= 0 {
		return ErrNotBlocked
	}
	return l.write(ctx, Block{Target: t, Lifted: true, Until: time.Now().Add(keepLifted).UnixMilli()})
}

// ForgetPeople deletes the soft blocks of an account's people, which name it. Other nodes keep them in
// memory until they end.
func (l *List) ForgetPeople(ctx context.Context, account string) error {
	if err := l.Sync(ctx); err != nil {
		return err
	}
	var ended []Block
	l.change(func(s *Set) {
		for _, targets := range []map[Target]int64{s.soft, s.lifted} {
			for t := range targets {
				if t.Account() == account {
					ended = append(ended, Block{Target: t, Lifted: true, Until: 1})
				}
			}
		}
	})
	if len(ended) == 0 {
		return nil
	}
	defer l.add(ended...)
	return l.write(ctx, ended...) // whose read has the store forget them
}

// SoftBlock blocks a target for a time: here at once, and elsewhere if the store can be told.
func (l *List) SoftBlock(ctx context.Context, t Target, length time.Duration) {
	b := Block{Target: t, Until: time.Now().Add(length).UnixMilli()}
	l.add(b)
	l.save(ctx, b)
}

// save writes soft blocks, or keeps them to be written once the store is back.
func (l *List) save(ctx context.Context, blocks ...Block) {
	if len(blocks) == 0 || l.Store.WriteBlocks(ctx, blocks) == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	room := readBatch - len(l.unsaved)
	l.unsaved = append(l.unsaved, blocks[:min(len(blocks), room)]...)
}

// Listed returns which of an address and a User-Agent is blocked, or "". addr must be unmapped.
func (l *List) Listed(addr netip.Addr, agent string, now time.Time) Kind {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.set.Listed(addr, agent, now)
}

// BlockedFor returns how long a target stays blocked, which is not positive if it is not.
func (l *List) BlockedFor(t Target, now time.Time) time.Duration {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.set.blockedFor(t, now)
}
