package exchange

import (
	"context"
	"crypto/rand"
	"slices"
	"strconv"
	"sync"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// slot is one that the request occupies.
type slot struct {
	limit.Slot
	store limit.SlotStore
	lease background.Repeater
	// mu keeps a renewal from putting the slot back once it is vacated.
	mu      sync.Mutex
	vacated bool
}

// occupy takes a slot, unless the request has it or needs none.
func (x *Exchange) occupy(l *Limiter, wanted limit.Slot) error {
	if wanted.Capacity == 0 || slices.ContainsFunc(x.slots, func(s *slot) bool { return s.Counter == wanted.Counter }) {
		return nil
	}
	s := &slot{Slot: wanted, store: x.store()}
	s.Owner, s.Lease = x.Owner(), l.Lease
	rand.Read(s.Token[:])
	room, err := s.store.Occupy(&x.Budget, &s.Slot)
	if err != nil && !storeerr.NotSent(err) {
		x.vacateLater(s.Slot)
	}
	if err != nil && l.Fallback && isStoreError(err) {
		s.store = &x.Node.Slots
		room, err = s.store.Occupy(&x.Budget, &s.Slot)
	}
	switch {
	case err != nil:
		return x.undecided(l, err)
	case !room && x.onlyRecorded(l.Shadow, abuse.LimitRule(l.Name), "refuse"):
		return nil
	case !room:
		x.interrupted = limited
		return problem.TooManyAtOnce(s.Capacity)
	}
	x.slots = append(x.slots, s)
	s.lease.Start(s.Lease/3, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !s.vacated {
			_ = s.store.RenewSlot(context.Background(), &s.Slot) // the next renewal may succeed
		}
	})
	return nil
}

// vacate frees the request's slots.
func (x *Exchange) vacate() {
	for _, s := range x.slots {
		s.lease.Stop()
		s.mu.Lock()
		s.vacated = true
		s.mu.Unlock()
		if s.store.Vacate(context.Background(), &s.Slot) != nil {
			x.vacateLater(s.Slot)
		}
	}
	x.slots = nil
}

// vacateLater tries for as long as the lease lasts, after which the store frees the slot by itself.
func (x *Exchange) vacateLater(s limit.Slot) {
	store, retrier := x.store(), x.Node.Retrier
	if retrier.Refusal(s.Owner) == nil {
		retrier.Go(s.Owner, s.Lease, func(ctx context.Context) error { return store.Vacate(ctx, &s) }, func(bool) {})
	}
}

// vacateBeforeEnd is told of each part of the response before it is sent. A client that has a whole response must
// find its slot free, and one of known length is whole before the handlers have returned.
func (w *frontWriter) vacateBeforeEnd(n int) {
	w.written += int64(n)
	if length, err := strconv.ParseInt(w.Header().Get("Content-Length"), 10, 64); err == nil && w.written >= length {
		w.x.vacate()
	}
}
