package billing

import (
	"encoding/hex"
	"maps"
)

// Ledger is one account's money, for a store that can run Go inside its
// transactions. The Redis store's ledger.lua is its twin. Times are Unix milliseconds.
type Ledger struct {
	Balance
	Holds map[string]OpenHold `cbor:"3,keyasint,omitempty"`
	// Lapsed holds, for each hold that lapsed, until when it can still be kept.
	Lapsed map[string]int64 `cbor:"4,keyasint,omitempty"`

	// Tally returns the account's tally for a period, to be read and changed.
	Tally func(Period) *Tally `cbor:"-"`
}

// OpenHold is what a hold has taken.
type OpenHold struct {
	Split
	Day       Period `cbor:"4,keyasint"`
	LeaseEnds int64  `cbor:"5,keyasint"`
}

func holdKey(h *Hold) string { return hex.EncodeToString(h.Token[:]) }

func (l *Ledger) funds(h *Hold) Funds {
	quota := h.Terms.Quota
	return Funds{max(quota.Amount-l.Tally(quota.Period(h.Day)).QuotaTaken, 0), l.Credits}
}

// move takes a split from the funds, or with a sign of -1 returns it.
func (l *Ledger) move(s Split, day Period, sign int64) {
	l.Credits -= sign * s.Credits
	l.Tally(day).QuotaTaken += sign * s.Quota
	l.Tally(day.Month()).QuotaTaken += sign * s.Quota
}

// undo closes a hold, and reports whether it was open.
func (l *Ledger) undo(key string) bool {
	open, ok := l.Holds[key]
	if ok {
		l.move(open.Split, open.Day, -1)
		l.Held -= open.Credits
		delete(l.Holds, key)
	}
	return ok
}

// Reap refunds the holds whose leases have lapsed.
func (l *Ledger) Reap(now int64) {
	maps.DeleteFunc(l.Lapsed, func(_ string, until int64) bool { return until <= now })
	for key, open := range l.Holds {
		if open.LeaseEnds <= now {
			l.undo(key)
			if l.Lapsed == nil {
				l.Lapsed = make(map[string]int64)
			}
			l.Lapsed[key] = now + KeepLapsedFor.Milliseconds()
		}
	}
}

// Hold is as for a Meter.
func (l *Ledger) Hold(h *Hold, now int64) (before Funds, held bool) {
	l.undo(holdKey(h))
	if before = l.funds(h); !before.Cover(h) {
		return before, false
	}
	open := OpenHold{Day: h.Day, LeaseEnds: now + h.Lease.Milliseconds()}
	if !h.Free {
		open.Split = before.Split(h.Cost, h.Terms.Postpaid)
	}
	l.move(open.Split, h.Day, 1)
	l.Held += open.Credits
	if l.Holds == nil {
		l.Holds = make(map[string]OpenHold)
	}
	l.Holds[holdKey(h)] = open
	return before, true
}

// Renew is as RenewHold for a Meter.
func (l *Ledger) Renew(h *Hold, now int64) {
	if open, ok := l.Holds[holdKey(h)]; ok {
		open.LeaseEnds = now + h.Lease.Milliseconds()
		l.Holds[holdKey(h)] = open
	}
}

// Refund is as for a Meter. It reports whether the hold could still have been kept.
func (l *Ledger) Refund(h *Hold) bool {
	_, lapsed := l.Lapsed[holdKey(h)]
	delete(l.Lapsed, holdKey(h))
	return l.undo(holdKey(h)) || lapsed
}

// Charge records usage whose hold has been closed with Refund. It reports whether
// that was the last of the quota, and of the credits. What is only held does not count.
func (l *Ledger) Charge(c Charge) (quotaGone, creditsGone bool) {
	h := c.Hold
	if h.Free {
		l.Tally(h.Day).Sandbox += c.Cost
		l.Tally(h.Day.Month()).Sandbox += c.Cost
		return false, false
	}
	s := l.funds(h).Split(c.Cost, h.Terms.Postpaid)
	l.move(s, h.Day, 1)
	for _, t := range []*Tally{l.Tally(h.Day), l.Tally(h.Day.Month())} {
		t.Quota += s.Quota
		t.Credits += s.Credits
		t.Postpaid += s.Postpaid
	}
	quota, credits := h.Terms.Quota, l.Credits+l.Held
	return s.Quota > 0 && l.Tally(quota.Period(h.Day)).Quota >= quota.Amount, credits <= 0 && credits+s.Credits > 0
}

// Grant adds credits.
func (l *Ledger) Grant(amount int64) error {
	if l.Credits+l.Held+amount > MaxCredits || l.Credits+amount < -MaxCredits {
		return ErrOverCap
	}
	l.Credits += amount
	return nil
}
