// Package limit counts requests in exact sliding windows.
//
// A window is a log of admissions, never of refusals. Admissions within the
// same thousandth of a window share one entry, stamped with the latest of them.
// So a log has at most 1,001 live entries whatever its limit, a limit is never
// passed, and a refusal is at most 0.1% of the window too cautious.
package limit

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"
)

// Bounds on a set of limits.
const (
	MaxRequests = 1_000_000_000_000
	MinWindow   = time.Millisecond
	MaxWindow   = 366 * 24 * time.Hour
	MaxLimits   = 8
)

// Slots is the number of entries into which a window is divided.
const Slots = 1000

// Limit allows at most Requests in any span of length Window.
type Limit struct {
	Requests int64         `json:"requests"`
	Window   time.Duration `json:"window"`
}

// Validate reports why limits cannot be applied together.
func Validate(limits []Limit) error {
	if len(limits) > MaxLimits {
		return fmt.Errorf("at most %d limits can apply together, not %d", MaxLimits, len(limits))
	}
	for i, l := range limits {
		if l.Requests < 1 || l.Requests > MaxRequests {
			return fmt.Errorf("a limit must allow from 1 to %d requests, not %d", int64(MaxRequests), l.Requests)
		}
		if l.Window < MinWindow || l.Window > MaxWindow || l.Window%time.Millisecond != 0 {
			return fmt.Errorf("a limit's window must be whole milliseconds from 1ms to 366d, not %s", l.Window)
		}
		for _, earlier := range limits[:i] {
			if earlier.Window == l.Window {
				return fmt.Errorf("two limits have the window %s: keep one", l.Window)
			}
		}
	}
	return nil
}

// Counter identifies whose requests are counted, and by which directive. It has
// one log for each length of window, so a limit's number can change while its
// log stays. It is a digest, so that no caller's text becomes a store's key.
type Counter [16]byte

// NewCounter returns the counter that the named directive keeps for a subject.
func NewCounter(name string, subject Subject) Counter {
	var buf [160]byte
	b := buf[:0]
	if subject.Publishable {
		b = append(b, "\x02"...) // with which no name starts
	}
	for _, part := range [...]string{name, subject.Kind, subject.Qualifier} {
		b = append(append(b, part...), 0) // none of these can hold a NUL
	}
	sum := sha256.Sum256(append(b, subject.Value...))
	return Counter(sum[:16])
}

// Subject is who is counted: a key, an account, an address and so on.
type Subject struct {
	Kind string
	// Qualifier, if any, is what Value lies within.
	Qualifier string
	Value     string
	// Publishable counts the subject's publishable keys, apart from its other credentials.
	Publishable bool
}

// Spend asks for Cost from every one of Limits, or from none.
// A Cost of zero only reads.
type Spend struct {
	Counter Counter
	Limits  []Limit
	Cost    int64
	// Expendable marks a counter of which strangers can make any number. Such counters get
	// only half of a store's memory, and so cannot shut out known callers.
	Expendable bool
	// ByPlaceholder marks a counter that a known caller picks through a placeholder's value. Such counters
	// get three quarters of that memory.
	ByPlaceholder bool
	// Owner, unless empty, is whose share of that memory a new counter takes.
	Owner string
}

// Equal reports whether two spends ask the same.
func (s Spend) Equal(other Spend) bool {
	return s.Counter == other.Counter && s.Cost == other.Cost && slices.Equal(s.Limits, other.Limits)
}

// Store keeps the logs. Each call is atomic.
type Store interface {
	// Spend decides a request, and logs it if it is admitted.
	Spend(ctx context.Context, s Spend) (Decision, error)
	// Unspend takes back an admission made at the given time, because another
	// limit refused the request.
	Unspend(ctx context.Context, s Spend, at time.Time) error
	// ResetLimits forgets the counter's logs for these limits.
	ResetLimits(ctx context.Context, c Counter, limits []Limit) error
}

// Decision is the answer to a Spend, and the state of its tightest limit.
type Decision struct {
	Allowed bool
	// At is when it was made, by the store's clock.
	At    time.Time
	Limit Limit
	// Remaining is what is left of Limit, this request included.
	Remaining int64
	// Reset is how long after At a refused request would pass. For an admitted
	// request it is how long until Remaining next grows.
	Reset time.Duration
}

// Observe folds in the state of one limit after the decision was made: how much
// of it is used, and its reset, which is zero for a limit that had room for a
// refused request.
func (d *Decision) Observe(l Limit, used int64, reset time.Duration) {
	other := Decision{Allowed: d.Allowed, At: d.At, Limit: l, Remaining: max(l.Requests-used, 0), Reset: reset}
	if d.Limit == (Limit{}) || other.TighterThan(*d) {
		*d = other
	}
}

// TighterThan reports whether d says more than other about when the caller
// will next be refused, or next be admitted.
func (d Decision) TighterThan(other Decision) bool {
	switch {
	case d.Allowed != other.Allowed:
		return !d.Allowed
	case d.Allowed && d.Remaining != other.Remaining:
		return d.Remaining < other.Remaining
	default:
		return d.Reset > other.Reset
	}
}
