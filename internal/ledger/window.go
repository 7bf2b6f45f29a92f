package ledger

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/limit"
)

// CostLimit allows at most Amount to be charged in any span of length Window.
type CostLimit struct {
	Amount int64         `json:"amount"`
	Window time.Duration `json:"window"`
}

// ValidateCostLimits reports why limits cannot be applied together.
func ValidateCostLimits(limits []CostLimit) error {
	if len(limits) > limit.MaxLimits {
		return fmt.Errorf("at most %d limits on cost can apply together, not %d", limit.MaxLimits, len(limits))
	}
	for i, l := range limits {
		switch {
		case l.Amount < 1 || l.Amount > MaxQuota:
			return fmt.Errorf("a limit on cost must allow from 1 to %d, not %d", int64(MaxQuota), l.Amount)
		case l.Window < time.Second || l.Window > limit.MaxWindow || l.Window%time.Millisecond != 0:
			return fmt.Errorf("a limit on cost needs a window of whole milliseconds from 1s to 366d, not %s", l.Window)
		case slices.ContainsFunc(limits[:i], func(earlier CostLimit) bool { return earlier.Window == l.Window }):
			return fmt.Errorf("two limits on cost have the window %s: keep one", l.Window)
		}
	}
	return nil
}

// sum returns one of the limit's sums. They go by the window alone, so the amount can change while they stay.
func (l CostLimit) sum(kind SumKind) Sum {
	return Sum{Kind: kind, Key: strconv.FormatInt(l.Window.Milliseconds(), 10)}
}

// Window is what a sum of the kind Recent is the total of: the charges that have yet to leave it, oldest first.
// The Redis store's recent.lua is its twin.
type Window []Charged

// Charged is the charges of one slot of a window, and the time of the latest of them, in Unix milliseconds.
type Charged struct {
	At     int64 `json:"at" cbor:"1,keyasint"`
	Amount int64 `json:"amount" cbor:"2,keyasint"`
}

const (
	// windowSlots is how many slots a window has. So a charge counts for up to a hundredth of the window too long.
	windowSlots = 100
	// A charge that is more than clockStep ahead shows that the clock has stepped back.
	clockStep = 1000
)

// windowLength returns the length, in milliseconds, of the window of a sum of the kind Recent.
func (s Sum) windowLength() int64 {
	length, _ := strconv.ParseInt(s.Key, 10, 64)
	return length
}

// since returns the charges that came after a time.
func (w Window) since(start int64) Window {
	for len(w) > 0 && w[0].At <= start {
		w = w[1:]
	}
	return w
}

// rewound returns the window moved back in time with a clock that has stepped back, or nil if it has not.
// No charge becomes older than it is, so the limit still holds.
func (w Window) rewound(now int64) Window {
	if len(w) == 0 || w[len(w)-1].At <= now+clockStep {
		return nil
	}
	ahead := w[len(w)-1].At - now
	moved := slices.Clone(w)
	for i := range moved {
		moved[i].At -= ahead
	}
	return moved
}

// with returns the window with one more charge.
func (w Window) with(c Charged, length int64) Window {
	slot := max(length/windowSlots, 1)
	if n := len(w); n > 0 && w[n-1].At/slot >= c.At/slot {
		c = Charged{At: max(c.At, w[n-1].At), Amount: c.Amount + w[n-1].Amount}
		w = w[:n-1]
	}
	return append(slices.Clip(w), c)
}

// Total returns the sum of the window's charges.
func (w Window) Total() (total int64) {
	for _, c := range w {
		total += c.Amount
	}
	return total
}

// wait returns how long it takes for an excess to leave a window. What its charges do not make up is held by
// running requests, and is taken to be charged now.
func (w Window) wait(excess, now int64, length time.Duration) time.Duration {
	if excess <= 0 {
		return 0
	}
	for _, c := range w {
		excess -= c.Amount
		if excess <= 0 {
			return time.Duration(c.At-now)*time.Millisecond + length
		}
	}
	return length
}
