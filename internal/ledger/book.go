// Package ledger meters what an account uses, and decides whether its funds cover a request.
package ledger

import "math"

// Book is one account's money, for a store that keeps it in this process. The Redis store's
// ledger.lua, hold.lua and charge.lua are its twins. Times are Unix milliseconds.
type Book struct {
	// Stored has what charges and grants have posted, and Held what the open holds have.
	Stored Stored
	Held   SumMap

	// now is the time that Reap was last given.
	now   int64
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
func NewBook(stored Stored) *Book {
	return &Book{Stored: stored, Held: make(SumMap), holds: make(map[Token]OpenHold)}
}

// Get returns a sum, with what the open holds have posted to it.
func (b *Book) Get(s Sum) int64 {
	if s.Kind == Recent {
		return b.window(s).Total()
	}
	return b.Stored.Get(s) + b.Held[s]
}

// add adds to a stored sum.
func (b *Book) add(s Sum, amount int64) {
	if s.Kind == Recent {
		b.Stored.SetWindow(s, b.window(s).with(Charged{At: b.now, Amount: amount}, s.windowLength()))
	} else {
		b.Stored.Add(s, amount)
	}
}

// window returns the charges that are in a window now.
func (b *Book) window(s Sum) Window {
	if rewound := b.Stored.Window(s).rewound(b.now); rewound != nil {
		b.Stored.SetWindow(s, rewound)
	}
	return b.Stored.Window(s).since(b.now - s.windowLength())
}

// Hold sets a hold's cost aside, if the funds cover it, and returns the funds as they were before.
func (b *Book) Hold(h *Hold, now int64) (before Funds, held bool) {
	b.Close(h.Token) // in case the call is a repeat
	pricing := h.Pricing()
	before = pricing.Funds(b.Get)
	if !before.Cover(h.Cost) {
		h.NoteWaits(before, b.window, b.now)
		return before, false
	}
	open := OpenHold{ends: now + h.Lease.Milliseconds()}
	for i, part := range before.split(h.Cost) {
		open.taken = append(open.taken, posting{to: pricing.All[i].OnHold, amount: part})
		if pricing.All[i].Source == CreditsBucket {
			b.draw(b.Stored.Lots(), part, func(lot Lot, part int64) {
				held := Formula{plus(OfGrant(HeldOfGrant, lot.Grant))}
				open.taken = append(open.taken, posting{to: held, amount: part})
			})
		}
	}
	b.Open(h.Token, open)
	return before, true
}

// Charge records usage whose hold has been closed, and returns the alerts that it sets off.
func (b *Book) Charge(c Charge) (crossings []Crossing) {
	pricing := c.Hold.Pricing()
	for i, part := range pricing.Funds(b.Get).split(c.Cost) {
		a := &pricing.All[i]
		a.OnCharge.post(b.add, part)
		if a.Source == CreditsBucket {
			b.draw(b.Stored.Lots(), part, b.spendOf)
		}
		crossings = append(crossings, Crossings(a.Alerts, part, a.Size-a.Spent.total(b.Get))...)
	}
	pricing.Counters.post(b.add, c.Cost)
	if labeled, ok := c.Labeled(); ok {
		b.countLabel(labeled)
	}
	return crossings
}

// Open puts a hold in the book. It can undo a Close.
func (b *Book) Open(token Token, open OpenHold) {
	for _, p := range open.taken {
		p.to.post(b.Held.Add, p.amount)
	}
	b.holds[token] = open
	b.nothingDueUntil = min(b.nothingDueUntil, open.ends)
}

// Close returns each part of a hold to where it came from. It reports whether the hold could still have been charged.
func (b *Book) Close(token Token) (OpenHold, bool) {
	open, found := b.holds[token]
	for _, p := range open.taken {
		p.to.post(b.Held.Add, -p.amount)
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

// Reap sets the book's clock. It refunds the holds whose leases have lapsed, and forgets them after KeepLapsedFor.
func (b *Book) Reap(now int64) {
	b.now = now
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
