package limit

import (
	"context"
	"sync"
	"time"
)

// MaxInFlight bounds the number of requests that a limit lets run at once.
const MaxInFlight = 1_000_000

// Slot is one request's place among the requests that can run at once for a counter.
type Slot struct {
	Counter Counter
	// Capacity is how many requests can run at once.
	Capacity int64
	// Owner is whose share of the store's time the slot's calls take.
	Owner string
	// Token tells the request from every other.
	Token [12]byte
	// Lease is how long a store that outlives the request's node keeps the slot, unless it is renewed.
	Lease time.Duration
}

// SlotStore keeps slots. Each call is atomic, and safe to repeat.
type SlotStore interface {
	// Occupy reports whether there was room.
	Occupy(ctx context.Context, s *Slot) (bool, error)
	// RenewSlot keeps a slot for another lease. It puts back a slot that has been lost, since its request is running.
	RenewSlot(ctx context.Context, s *Slot) error
	Vacate(ctx context.Context, s *Slot) error
}

// LocalSlots is the SlotStore of one process, which needs no lease. The zero value is ready for use.
type LocalSlots struct {
	mu    sync.Mutex
	taken map[Counter]map[[12]byte]bool
}

// Occupy implements SlotStore.
func (l *LocalSlots) Occupy(_ context.Context, s *Slot) (bool, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.taken == nil {
		l.taken = make(map[Counter]map[[12]byte]bool)
	}
	if l.taken[s.Counter] == nil {
		l.taken[s.Counter] = make(map[[12]byte]bool)
	}
	tokens := l.taken[s.Counter]
	if int64(len(tokens)) < s.Capacity {
		tokens[s.Token] = true
	}
	return tokens[s.Token], nil
}

// RenewSlot implements SlotStore.
func (*LocalSlots) RenewSlot(context.Context, *Slot) error { return nil }

// Vacate implements SlotStore.
func (l *LocalSlots) Vacate(_ context.Context, s *Slot) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.taken[s.Counter], s.Token)
	if len(l.taken[s.Counter]) == 0 {
		delete(l.taken, s.Counter)
	}
	return nil
}
