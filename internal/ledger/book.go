// Package ledger meters what an account uses, and decides whether its funds cover a request.
package ledger

import "math"

// Book is one account's money, for a store that keeps it in this process. The Redis store's
// ledger.lua, hold.lua and charge.lua are its twins. Times are Unix milliseconds.
type Book struct {
	// Stored has what charges and grants have posted, and Held what the open holds have.
	Stored Sums
	Held   SumMap

	holds map[Token]OpenHold
	// nothingDueUntil is no later than the end of any of the holds.
	nothingDueUntil int64
}

// OpenHold is a hold that can still be charged.
type OpenHold struct {
	taken []posting
	// A hold that has lapsed has given back what it had taken.
	lapsed bool
	// ends is when the lease ends, or else when the lapsed hold is forgotten.
	ends int64
}

// posting is an amount that has been posted to a formula.
type posting struct {
	to     Formula
	amount int64
}

// NewBook returns a book with no holds.
func NewBook(stored Sums) *Book {
	return &Book{Stored: stored, Held: make(SumMap), holds: make(map[Token]OpenHold)}
}

// Get returns a sum, with what the open holds have posted to it.
func (b *Book) Get(s Sum) int64 { return b.Stored.Get(s) + b.Held[s] }

// Hold sets a hold's cost aside, if the funds cover it, and returns the funds as they were before.
func (b *Book) Hold(h *Hold, now int64) (before Funds, held bool) {
	b.Close(h.Token) // in case the call is a repeat
	pricing := h.Pricing()
	before = pricing.Funds(b.Get)
	if !before.Cover(h.Cost) {
		return before, false
	}
	open := OpenHold{ends: now + h.Lease.Milliseconds()}
	for i, part := range before.split(h.Cost) {
		open.taken = append(open.taken, posting{to: pricing.All[i].OnHold, amount: part})
	}
	b.Open(h.Token, open)
	return before, true
}

// Charge records usage whose hold has been closed, and returns the alerts that it sets off.
func (b *Book) Charge(c Charge) (crossings []Crossing) {
	pricing := c.Hold.Pricing()
	for i, part := range pricing.Funds(b.Get).split(c.Cost) {
		a := &pricing.All[i]
		a.OnCharge.post(b.Stored, part)
		crossings = append(crossings, Crossings(a.Alerts, part, a.Size-a.Spent.total(b.Get))...)
	}
	pricing.Counters.post(b.Stored, c.Cost)
	return crossings
}

// Open puts a hold in the book. It can undo a Close.
func (b *Book) Open(token Token, open OpenHold) {
	for _, p := range open.taken {
		p.to.post(b.Held, p.amount)
	}
	b.holds[token] = open
	b.nothingDueUntil = min(b.nothingDueUntil, open.ends)
}

// Close returns each part of a hold to where it came from. It reports whether the hold could still have been charged.
func (b *Book) Close(token Token) (OpenHold, bool) {
	open, found := b.holds[token]
	for _, p := range open.taken {
		p.to.post(b.Held, -p.amount)
	}
	delete(b.holds, token)
	return open, found
}

// Renew extends the lease of a hold that has not lapsed.
func (b *Book) Renew(h *Hold, now int64) {
	if open, found := b.holds[h.Token]; found && !open.lapsed {
		open.ends = now + h.Lease.Milliseconds()
		b.holds[h.Token] = open
	}
}

// Reap refunds the holds whose leases have lapsed, and forgets them after KeepLapsedFor.
func (b *Book) Reap(now int64) {
	if now < b.nothingDueUntil {
		return
	}
	b.nothingDueUntil = math.MaxInt64
	for token, open := range b.holds {
		if open.ends > now {
			b.nothingDueUntil = min(b.nothingDueUntil, open.ends)
			continue
		}
		b.Close(token)
		if !open.lapsed {
			b.Open(token, OpenHold{lapsed: true, ends: now + KeepLapsedFor.Milliseconds()})
		}
	}
}

// HasHolds reports whether any hold could still be charged.
func (b *Book) HasHolds() bool { return len(b.holds) > 0 }
