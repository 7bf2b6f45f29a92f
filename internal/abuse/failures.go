package abuse

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/limit"
)

// Suspect is an address or a user whose failures are counted.
type Suspect struct {
	Target
	Threshold int64
}

// Rule returns the name of the rule that counts the suspect's failures.
func (s Suspect) Rule() string { return string(s.Kind) + "_failures" }

// The windows that each suspect has. Their names are in the stored counters.
const (
	// triesWindow counts a suspect's failures and its logins in flight.
	triesWindow    = "tries"
	failuresWindow = "failures"
	// blockWindow is full while the suspect is blocked.
	blockWindow = "block"
)

// Failures counts suspects' failures in sliding windows.
type Failures struct {
	// Fallback counts while Store cannot.
	Store, Fallback  limit.Store
	List             *List
	Window, BlockFor time.Duration
	// Shadow counts apart, makes nobody wait, and lists no block.
	Shadow bool
	// Owner is whose share a login takes while it waits.
	Owner string
}

// entry is what a spend has put in a window.
type entry struct {
	limit.Decision
	store limit.Store
	spend limit.Spend
}

func (e entry) takeBack(ctx context.Context) {
	_ = e.store.Unspend(ctx, e.spend, e.At) // or else it goes with its window
}

func (f Failures) window(name string, s Suspect, cost int64) limit.Spend {
	l := limit.Limit{Requests: s.Threshold, Window: f.Window}
	if name == blockWindow {
		l = limit.Limit{Requests: 1, Window: f.BlockFor}
	}
	if f.Shadow {
		name += " in shadow"
	}
	counter := limit.NewCounter("", limit.Subject{Kind: name, Qualifier: string(s.Kind), Value: s.Value})
	return limit.Spend{Counter: counter, Limits: []limit.Limit{l}, Cost: cost, Expendable: true}
}

func (f Failures) spend(ctx context.Context, name string, s Suspect, cost int64) entry {
	spend := f.window(name, s, cost)
	for _, store := range []limit.Store{f.Store, f.Fallback} {
		if d, err := store.Spend(ctx, spend); err == nil {
			return entry{d, store, spend}
		}
	}
	// With no memory left to count in, to refuse would lock everyone out.
	return entry{limit.Decision{Allowed: true, Remaining: spend.Limits[0].Requests}, f.Fallback, spend}
}

// Judge returns the verdict on the suspects' past failures.
func (f Failures) Judge(ctx context.Context, suspects ...Suspect) (v Verdict) {
	for _, s := range suspects {
		if left := f.List.BlockedFor(s.Target, time.Now()); left > 0 {
			return Verdict{Rule: s.Rule(), Refuse: left}
		}
		if block := f.spend(ctx, blockWindow, s, 0); block.Remaining == 0 {
			return Verdict{Rule: s.Rule(), Refuse: block.Reset}
		}
		if nearing(s.Threshold-f.spend(ctx, failuresWindow, s, 0).Remaining, s.Threshold) {
			v = Verdict{Rule: s.Rule(), Throttle: true}
		}
	}
	return v
}

// Fail counts a failure that was not reserved.
func (f Failures) Fail(ctx context.Context, s Suspect) {
	f.spend(ctx, triesWindow, s, 1)
	f.confirm(ctx, s)
}

func (f Failures) confirm(ctx context.Context, s Suspect) {
	if f.spend(ctx, failuresWindow, s, 1).Remaining > 0 {
		return
	}
	// The block is counted before the others are cleared, so no login slips between.
	if f.spend(ctx, blockWindow, s, 1).Allowed && !f.Shadow {
		f.List.SoftBlock(ctx, s.Target, f.BlockFor)
	}
	f.clear(ctx, s, triesWindow, failuresWindow)
}

// Forgive clears a suspect's counts.
func (f Failures) Forgive(ctx context.Context, s Suspect) {
	f.clear(ctx, s, triesWindow, failuresWindow, blockWindow)
}

func (f Failures) clear(ctx context.Context, s Suspect, names ...string) {
	for _, name := range names {
		w := f.window(name, s, 0)
		// What a failure leaves goes with its window.
		_ = f.Store.ResetLimits(ctx, w.Counter, w.Limits)
		_ = f.Fallback.ResetLimits(ctx, w.Counter, w.Limits)
	}
}
