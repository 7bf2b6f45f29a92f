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

// slot is a place among the requests that may run at once, which this request occupies.
type slot struct {
	limit.Slot
	store limit.SlotStore
	lease background.Repeater
	// mu keeps a renewal from putting the slot back once it is vacated.
	mu      sync.Mutex
	vacated bool
}

// occupy takes a slot, unless the request has that slot already or needs none.
func (x *Exchange) occupy(l *Limiter, wanted limit.Slot) error {
	isSame := func(s *slot) bool { return s.Counter == wanted.Counter }
	if wanted.Capacity == 0 || slices.ContainsFunc(x.slots, isSame) {
		return nil
	}
	s := &slot{Slot: wanted, store: x.store()}
	s.Owner = x.Owner()
	s.Lease = l.Lease
	rand.Read(s.Token[:])
	occupied, err := s.store.Occupy(&x.Budget, &s.Slot)
	if err != nil && !storeerr.NotSent(err) {
		x.vacateLater(s.Slot)
	}
	if err != nil && l.Fallback && isStoreError(err) {
		s.store = &x.Node.Slots
		occupied, err = s.store.Occupy(&x.Budget, &s.Slot)
	}
	switch {
	case err != nil:
		return x.undecided(l, err)
	case !occupied && x.onlyRecorded(l.Shadow, abuse.LimitRule(l.Name), "refuse"):
		return nil
	case !occupied:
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
	if x.Node.Retrier.Refusal(s.Owner) != nil {
		return
	}
	store := x.store()
	vacate := func(ctx context.Context) error { return store.Vacate(ctx, &s) }
	x.Node.Retrier.Go(s.Owner, s.Lease, vacate, func(bool) {})
}

// vacateBeforeEnd is told of each part of the response before it is sent. A client that has a whole response must
// find its slot free, and a response of known length is whole before the handlers have returned.
func (w *frontWriter) vacateBeforeEnd(n int) {
	w.written += int64(n)
	length, err := strconv.ParseInt(w.Header().Get("Content-Length"), 10, 64)
	if err == nil && w.written >= length {
		w.x.vacate()
	}
}
