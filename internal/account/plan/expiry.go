package plan

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

const (
	// lookForExpiriesEvery bounds how late a node hears of another node's reminders.
	lookForExpiriesEvery = 30 * time.Second
	// retryExpiryAfter is the shortest wait for credits that are due, but are held by a running request.
	retryExpiryAfter = 500 * time.Millisecond
	// A reminder is stored before its grant, which has grantLandsWithin to follow.
	grantLandsWithin = 5 * time.Minute
)

// TellOfExpiries expires credits as they become due, and writes their events, until ctx ends. Every node does so,
// and each event is written once.
func (s *Set) TellOfExpiries(ctx context.Context, store Ledgers) {
	for ctx.Err() == nil {
		next := s.expireDue(ctx, store)
		select {
		case <-time.After(time.Until(next)):
		case <-store.ExpiryNoted():
		case <-ctx.Done():
		}
	}
}

// expireDue returns when it is to be called again. What the store fails is left to that call.
func (s *Set) expireDue(ctx context.Context, store Ledgers) (next time.Time) {
	next = time.Now().Add(lookForExpiriesEvery)
	_ = store.EachExpiry(ctx, next, func(e ledger.Expiry) {
		again := e.At
		if overdue := time.Since(e.At); overdue >= 0 {
			if ctx.Err() != nil || s.expire(ctx, store, e) {
				return
			}
			again = time.Now().Add(max(overdue/4, retryExpiryAfter))
		}
		if again.Before(next) {
			next = again
		}
	})
	return next
}

// expire reports whether it is done with a reminder that is due.
func (s *Set) expire(ctx context.Context, store Ledgers, e ledger.Expiry) bool {
	acct, err := store.AccountByID(ctx, e.Account)
	if err != nil {
		return false
	}
	names := []ledger.Sum{ledger.OfGrant(ledger.Remaining, e.Grant), ledger.OfGrant(ledger.Expired, e.Grant)}
	sums, err := store.Sums(ctx, e.Account, names)
	if err != nil {
		return false
	}
	g := ledger.Grant{
		Account:    e.Account,
		ID:         e.Grant,
		Generation: acct.Generation,
		LowCredits: s.Of(acct).Terms.LowCredits,
		GrantNote:  ledger.GrantNote{ExpiresAt: e.At},
		GrantState: ledger.GrantStateOf(sums.Get, e.Grant),
	}
	switch {
	case g.Remaining > 0:
		return false // it is held, or the store's clock is behind
	case g.Expired == 0 && time.Since(e.NotedAt) < grantLandsWithin:
		return false
	default:
		return store.DropLot(ctx, g) == nil && store.DropExpiry(ctx, e) == nil
	}
}
