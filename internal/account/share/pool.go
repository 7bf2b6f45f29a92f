package share

import (
	"context"
	"errors"
	"slices"
	"sync"
)

// Why a Room could not grow.
var (
	ErrOverShare = errors.New("the owner has its share of the pool")
	ErrFull      = errors.New("the pool is full")
)

// Within reports whether an owner who holds some of a pool may take more, if that would leave so much free.
//
// A share is not a fixed size: an owner may go on taking while it holds no more than it leaves. So one
// owner can have half of a pool, a second half of the rest, and so on, and a newcomer finds room.
func Within(held, leaves int64) bool { return held <= leaves }

// Pool is an amount, of bytes or of places, that owners take and give back.
type Pool struct {
	name string
	size int64

	mu      sync.Mutex
	free    int64
	holders map[string]holding
	// waiting has a line for each owner, so that none waits behind another.
	waiting map[string][]*waiter
}

// holding is what all of an owner's rooms have.
type holding struct {
	size int64
	// overdrawn is the one room that may grow past the share. Otherwise an owner's rooms could
	// each be half grown, and all wait for the others.
	overdrawn *Room
}

type waiter struct {
	room    *Room
	more    int64
	granted chan struct{}
}

// NewPool returns a pool. Its name is what the operator is told.
func NewPool(name string, size int64) *Pool {
	return &Pool{
		name:    name,
		size:    size,
		free:    size,
		holders: make(map[string]holding),
		waiting: make(map[string][]*waiter),
	}
}

// Room is a part of a pool that one goroutine has. It must not be copied once it has grown.
type Room struct {
	pool  *Pool
	owner string
	size  int64
}

// For returns a room of no size.
func (p *Pool) For(owner string) Room { return Room{pool: p, owner: owner} }

// Size returns how much of the pool the room has.
func (r *Room) Size() int64 { return r.size }

// TryGrow adds to the room if the owner's share allows that now.
func (r *Room) TryGrow(more int64) error {
	p := r.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.takeWithinShare(r, more) {
		return nil
	}
	return p.refuse(r)
}

// Grow adds to the room, and waits for that until ctx ends.
func (r *Room) Grow(ctx context.Context, more int64) error {
	p := r.pool
	w, refusal := p.takeOrQueue(r, more)
	if w == nil {
		return nil
	}
	select {
	case <-w.granted:
		return nil
	case <-ctx.Done():
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	line := p.waiting[r.owner]
	place := slices.Index(line, w)
	if place < 0 {
		return nil // it was granted at the last moment
	}
	p.waiting[r.owner] = slices.Delete(line, place, place+1)
	p.serveWaiters()
	return refusal
}

// Free gives all of the room back. It can then grow again.
func (r *Room) Free() {
	if r.size == 0 {
		return
	}
	p := r.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	held := p.holders[r.owner]
	held.size -= r.size
	if held.overdrawn == r {
		held.overdrawn = nil
	}
	if held.size == 0 {
		delete(p.holders, r.owner)
	} else {
		p.holders[r.owner] = held
	}
	p.free += r.size
	r.size = 0
	p.serveWaiters()
}

// takeOrQueue returns nil if the room has grown, or else its place in line and why it must wait.
func (p *Pool) takeOrQueue(r *Room, more int64) (*waiter, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.takeOrOverdraw(r, more) {
		return nil, nil
	}
	w := &waiter{room: r, more: more, granted: make(chan struct{})}
	line := p.waiting[r.owner]
	if p.holders[r.owner].overdrawn == r {
		p.waiting[r.owner] = slices.Insert(line, 0, w) // the others are waiting for it to end
	} else {
		p.waiting[r.owner] = append(line, w)
	}
	return w, p.refuse(r)
}

func (p *Pool) takeOrOverdraw(r *Room, more int64) bool {
	return p.takeWithinShare(r, more) || p.overdraw(r, more)
}

func (p *Pool) takeWithinShare(r *Room, more int64) bool {
	held := p.holders[r.owner]
	if !Within(held.size, p.free-more) {
		return false
	}
	p.take(r, more, held)
	return true
}

// overdraw lets a room into the last quarter of the pool only while it holds no more than it leaves. Three
// busy owners leave only a quarter between them, and would all wait for each other if it were closed.
func (p *Pool) overdraw(r *Room, more int64) bool {
	held := p.holders[r.owner]
	if held.overdrawn != nil && held.overdrawn != r {
		return false
	}
	leaves := p.free - more
	if leaves < p.size/4 && !Within(r.size+more, leaves) {
		return false
	}
	held.overdrawn = r
	p.take(r, more, held)
	return true
}

func (p *Pool) take(r *Room, more int64, held holding) {
	held.size += more
	p.holders[r.owner] = held
	p.free -= more
	r.size += more
}

func (p *Pool) refuse(r *Room) error {
	if p.holders[r.owner].size == r.size {
		return ErrFull // the owner has nothing but this room
	}
	Over(p.name, r.owner)
	return ErrOverShare
}

func (p *Pool) serveWaiters() {
	for owner, line := range p.waiting {
		for len(line) > 0 && p.takeOrOverdraw(line[0].room, line[0].more) {
			close(line[0].granted)
			line = line[1:]
		}
		if len(line) == 0 {
			delete(p.waiting, owner)
		} else {
			p.waiting[owner] = line
		}
	}
}
