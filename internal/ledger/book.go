// Package ledger meters what an account uses, and decides whether its funds cover a request.
package ledger

import (
	"maps"
	"math"
)

// Book is one account's money, for a store that keeps it in this process. The Redis store's
// ledger.lua, hold.lua and charge.lua are its twins. Times are Unix milliseconds.
type Book struct {
	Sums Sums

	holds map[Token]OpenHold
	// lapsed holds, for each hold that has lapsed, until when it can still be charged.
	lapsed map[Token]int64
	// nothingDueUntil is no later than any of those times, or the end of any lease.
	nothingDueUntil int64
}

// OpenHold is what a hold has taken, and until when.
type OpenHold struct {
	taken     []posting
	leaseEnds int64
}

// posting is an amount that has been posted to a formula.
type posting struct {
	to     Formula
	amount int64
}

// NewBook returns a book with no holds.
func NewBook(sums Sums) *Book {
	return &Book{Sums: sums, holds: make(map[Token]OpenHold), lapsed: make(map[Token]int64)}
}

// Hold sets a hold's cost aside, if the funds cover it, and returns the funds as they were before.
func (b *Book) Hold(h *Hold, now int64) (before Funds, held bool) {
	b.undo(h.Token) // in case the call is a repeat
	pricing := h.Pricing()
	before = pricing.Funds(b.Sums)
	if !before.Cover(h.Cost) {
		return before, false
	}
	open := OpenHold{leaseEnds: now + h.Lease.Milliseconds()}
	for i, part := range before.split(h.Cost) {
		if part > 0 {
			open.taken = append(open.taken, posting{to: pricing.Buckets[i].OnHold, amount: part})
		}
	}
	for _, c := range pricing.Caps {
		open.taken = append(open.taken, posting{to: c.OnHold, amount: h.Cost})
	}
	b.Reopen(h, open)
	return before, true
}

// Charge records usage whose hold has been closed with Refund, and returns the alerts that it sets off.
func (b *Book) Charge(c Charge) (crossings []Crossing) {
	pricing := c.Hold.Pricing()
	funds := Funds{Buckets: fundsOf(pricing.Buckets, b.Sums)}
	for i, part := range funds.split(c.Cost) {
		if part > 0 {
			bucket := &pricing.Buckets[i]
			bucket.OnCharge.post(b.Sums, part)
			crossings = append(crossings, Crossings(bucket.Alerts, part, bucket.Size-bucket.Spent.total(b.Sums))...)
		}
	}
	for _, counter := range pricing.Counters {
		b.Sums.Add(counter.Sum(), c.Cost)
	}
	return crossings
}

// Refund returns each part of a hold to where it came from. It reports whether the hold could still have been charged.
func (b *Book) Refund(h *Hold) bool {
	_, lapsed := b.lapsed[h.Token]
	delete(b.lapsed, h.Token)
	return b.undo(h.Token) || lapsed
}

// undo closes a hold, and reports whether it was open.
func (b *Book) undo(token Token) bool {
	open, wasOpen := b.holds[token]
	for _, p := range open.taken {
		p.to.post(b.Sums, -p.amount)
	}
	delete(b.holds, token)
	return wasOpen
}

// Open returns what a hold has taken: nothing, unless it is open.
func (b *Book) Open(h *Hold) OpenHold { return b.holds[h.Token] }

// Reopen undoes the Refund of a hold, given what Open returned before that.
func (b *Book) Reopen(h *Hold, open OpenHold) {
	for _, p := range open.taken {
		p.to.post(b.Sums, p.amount)
	}
	b.holds[h.Token] = open
	b.nothingDueUntil = min(b.nothingDueUntil, open.leaseEnds)
}

// Renew extends the lease of a hold that is still open.
func (b *Book) Renew(h *Hold, now int64) {
	if open, ok := b.holds[h.Token]; ok {
		open.leaseEnds = now + h.Lease.Milliseconds()
		b.holds[h.Token] = open
	}
}

// Reap refunds the holds whose leases have lapsed.
func (b *Book) Reap(now int64) {
	if now < b.nothingDueUntil {
		return
	}
	b.nothingDueUntil = math.MaxInt64
	for token, open := range b.holds {
		if open.leaseEnds > now {
			b.nothingDueUntil = min(b.nothingDueUntil, open.leaseEnds)
			continue
		}
		b.undo(token)
		b.lapsed[token] = now + KeepLapsedFor.Milliseconds()
	}
	maps.DeleteFunc(b.lapsed, func(_ Token, until int64) bool { return until <= now })
	for _, until := range b.lapsed {
		b.nothingDueUntil = min(b.nothingDueUntil, until)
	}
}

// HasHolds reports whether any hold could still be charged.
func (b *Book) HasHolds() bool { return len(b.holds)+len(b.lapsed) > 0 }
