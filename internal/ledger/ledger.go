// Package ledger meters what an account uses, and decides whether its funds cover a request.
package ledger

import (
	"maps"
	"math"
)

// Ledger is one account's money, for a store that keeps it in this process. The
// Redis store's ledger.lua is its twin. Times are Unix milliseconds.
type Ledger struct {
	Balance
	// Tally returns the account's tally for a period, to be read and changed.
	Tally func(Period) *Tally
	// Count does the same for a count of a key's usage.
	Count func(KeyCount) *int64

	holds map[Token]OpenHold
	// keyHeld is what the open holds have set aside of each key's quota, whatever their days.
	keyHeld map[string]int64
	// postpaidHeld is the same for the spend limit.
	postpaidHeld int64
	// lapsed holds, for each hold that lapsed, until when it can still be kept.
	lapsed map[Token]int64
	// nothingDueUntil is no later than any of those times.
	nothingDueUntil int64
}

// OpenHold is what a hold has taken, and until when.
type OpenHold struct {
	split Split
	// period is its day, or the cycle that its quota is of.
	period    Period
	leaseEnds int64
	// ofKey has been taken from the quota of key.
	key   string
	ofKey int64
	// ofLimit has been taken from the spend limit.
	ofLimit int64
}

func (l *Ledger) funds(h *Hold) Funds {
	return Funds{Quota: max(h.Terms.Quota.Amount-l.Tally(h.Terms.Period(h.Day)).QuotaTaken, 0), Credits: l.Credits}
}

func (h *Hold) takenFrom() Period {
	if h.Terms.Quota.ByCycle() {
		return h.Terms.Period(h.Day)
	}
	return h.Day
}

func (l *Ledger) keyQuotaLeft(h *Hold) int64 {
	left := h.Key.Quota.Amount - l.keyHeld[h.Key.RootKeyID]
	for _, count := range h.CappedCounts() {
		left -= *l.Count(count)
	}
	return max(left, 0)
}

func (l *Ledger) holdOfKey(key string, amount int64) {
	if amount == 0 {
		return
	}
	if l.keyHeld == nil {
		l.keyHeld = make(map[string]int64)
	}
	if l.keyHeld[key] += amount; l.keyHeld[key] == 0 {
		delete(l.keyHeld, key)
	}
}

// move takes a split from the funds, or with a sign of -1 returns it.
func (l *Ledger) move(s Split, p Period, sign int64) {
	l.Credits -= sign * s.Credits
	if l.Tally(p).QuotaTaken += sign * s.Quota; !p.IsCycle() {
		l.Tally(p.Month()).QuotaTaken += sign * s.Quota
	}
}

// undo closes a hold, and reports whether it was open.
func (l *Ledger) undo(token Token) bool {
	open, ok := l.holds[token]
	if ok {
		l.move(open.split, open.period, -1)
		l.Held -= open.split.Credits
		l.holdOfKey(open.key, -open.ofKey)
		l.postpaidHeld -= open.ofLimit
		delete(l.holds, token)
	}
	return ok
}

// Reap refunds the holds whose leases have lapsed.
func (l *Ledger) Reap(now int64) {
	if now < l.nothingDueUntil {
		return
	}
	l.nothingDueUntil = math.MaxInt64
	for token, open := range l.holds {
		if open.leaseEnds > now {
			l.nothingDueUntil = min(l.nothingDueUntil, open.leaseEnds)
			continue
		}
		if l.undo(token); l.lapsed == nil {
			l.lapsed = make(map[Token]int64)
		}
		l.lapsed[token] = now + KeepLapsedFor.Milliseconds()
	}
	maps.DeleteFunc(l.lapsed, func(_ Token, until int64) bool { return until <= now })
	for _, until := range l.lapsed {
		l.nothingDueUntil = min(l.nothingDueUntil, until)
	}
}

// HasHolds reports whether any hold could still be kept.
func (l *Ledger) HasHolds() bool { return len(l.holds)+len(l.lapsed) > 0 }

// Hold is as for a Meter.
func (l *Ledger) Hold(h *Hold, now int64) (before Funds, held bool) {
	l.undo(h.Token)
	open := OpenHold{leaseEnds: now + h.Lease.Milliseconds()}
	if before = l.funds(h); h.Capped() {
		before.KeyQuota, open.key, open.ofKey = l.keyQuotaLeft(h), h.Key.RootKeyID, h.Cost
	}
	if h.Limited() {
		before.Postpaid = max(*h.Terms.SpendLimit-l.Tally(h.Terms.Period(h.Day)).Postpaid-l.postpaidHeld, 0)
	}
	if !before.Cover(h) {
		return before, false
	}
	if !h.Free {
		open.split = before.Split(h.Cost, h.Terms.Postpaid)
	}
	if h.Limited() {
		open.ofLimit = open.split.Postpaid
	}
	l.Reopen(h, open)
	return before, true
}

// Open returns what a hold has taken: nothing, unless it is open.
func (l *Ledger) Open(h *Hold) OpenHold { return l.holds[h.Token] }

// Reopen undoes the Refund of a hold, given what Open returned before that.
func (l *Ledger) Reopen(h *Hold, open OpenHold) {
	open.period = h.takenFrom()
	l.move(open.split, open.period, 1)
	l.Held += open.split.Credits
	l.holdOfKey(open.key, open.ofKey)
	l.postpaidHeld += open.ofLimit
	if l.holds == nil {
		l.holds = make(map[Token]OpenHold)
	}
	l.holds[h.Token], l.nothingDueUntil = open, min(l.nothingDueUntil, open.leaseEnds)
}

// Renew is as RenewHold for a Meter.
func (l *Ledger) Renew(h *Hold, now int64) {
	if open, ok := l.holds[h.Token]; ok {
		open.leaseEnds = now + h.Lease.Milliseconds()
		l.holds[h.Token] = open
	}
}

// Refund is as for a Meter. It reports whether the hold could still have been kept.
func (l *Ledger) Refund(h *Hold) bool {
	_, lapsed := l.lapsed[h.Token]
	delete(l.lapsed, h.Token)
	return l.undo(h.Token) || lapsed
}

// Charged is what a charge has done.
type Charged struct {
	Split
	// Left is what is left after it. What is only held counts as left.
	Left Funds
}

// Crossed reports whether taking an amount, which leaves so much, has brought something down to a threshold.
func Crossed(threshold, taken, left int64) bool { return left <= threshold && left+taken > threshold }

// Charge records usage whose hold has been closed with Refund.
func (l *Ledger) Charge(c Charge) Charged {
	h := c.Hold
	for _, count := range h.ChargedCounts() {
		*l.Count(count) += c.Cost
	}
	var s Split
	used := Tally{Sandbox: c.Cost}
	if !h.Free {
		s = l.funds(h).Split(c.Cost, h.Terms.Postpaid)
		used = Tally{Split: s}
	}
	l.move(s, h.takenFrom(), 1)
	for _, p := range h.Periods(make([]Period, 0, 3)) {
		its := used
		if h.Terms.Quota.ByCycle() && !p.IsCycle() {
			its.Quota, its.CycleQuota = 0, s.Quota
		}
		l.Tally(p).Add(its)
	}
	return Charged{s, Funds{Quota: h.Terms.Quota.Amount - l.Tally(h.Terms.Period(h.Day)).Quota, Credits: l.Credits + l.Held}}
}

// Grant adds credits.
func (l *Ledger) Grant(amount int64) error {
	if l.Credits+l.Held+amount > MaxCredits || l.Credits+amount < -MaxCredits {
		return ErrOverCap
	}
	l.Credits += amount
	return nil
}
