package abuse

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/limit"
)

const (
	// maxLoginWait bounds a login's wait for the results of those before it.
	maxLoginWait = 15 * time.Second
	// Meanwhile it asks again, at intervals that grow between these.
	firstLoginPoll = 50 * time.Millisecond
	lastLoginPoll  = 400 * time.Millisecond

	// maxDelayed bounds the requests that are throttled, and also those that wait, in this process.
	maxDelayed = 1000
)

// Room bounds a kind of waiting, with a share for each owner.
type Room struct{ places *share.Pool }

// The process's rooms. Throttled abusers cannot take the places of logins that only wait their turn.
var (
	Throttled = Room{share.NewPool("throttled", maxDelayed)}
	queued    = Room{share.NewPool("logins", maxDelayed)}
)

// Delay waits. It reports false at once if the owner has its share of the room, or as soon as gone is closed.
func (room Room) Delay(owner string, gone <-chan struct{}, d time.Duration) bool {
	place := room.places.For(owner)
	if place.TryGrow(1) != nil {
		return false
	}
	defer place.Free()
	select {
	case <-time.After(d):
		return true
	case <-gone:
		return false
	}
}

// Verdict is what is to become of a request. The zero value lets it through.
type Verdict struct {
	// Rule names the cause.
	Rule     string
	Throttle bool
	// Refuse, if positive, is how long the caller stays blocked.
	Refuse time.Duration
}

// nearing reports whether a count is at 70% of its threshold.
func nearing(count, threshold int64) bool { return count*10 >= threshold*7 }

// Suspect is an address or a user whose failures are counted.
type Suspect struct {
	Target
	Threshold int64
}

// Rule returns the name of the rule that counts the suspect's failures.
func (s Suspect) Rule() string { return string(s.Kind) + "_failures" }

// Failures counts failures in sliding windows. Each suspect has three: its tries,
// which are its failures and its logins in flight; its failures; and its block.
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
	if name == "block" {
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
		if left := f.List.Left(s.Target, time.Now()); left > 0 {
			return Verdict{Rule: s.Rule(), Refuse: left}
		}
		if block := f.spend(ctx, "block", s, 0); block.Remaining == 0 {
			return Verdict{Rule: s.Rule(), Refuse: block.Reset}
		}
		if nearing(s.Threshold-f.spend(ctx, "failures", s, 0).Remaining, s.Threshold) {
			v = Verdict{Rule: s.Rule(), Throttle: true}
		}
	}
	return v
}

// Fail counts a failure that was not reserved.
func (f Failures) Fail(ctx context.Context, s Suspect) {
	f.spend(ctx, "tries", s, 1)
	f.confirm(ctx, s)
}

func (f Failures) confirm(ctx context.Context, s Suspect) {
	if f.spend(ctx, "failures", s, 1).Remaining > 0 {
		return
	}
	// The block is counted before the others are cleared, so no login slips between.
	if f.spend(ctx, "block", s, 1).Allowed && !f.Shadow {
		f.List.Soften(ctx, s.Target, f.BlockFor)
	}
	f.clear(ctx, s, "tries", "failures")
}

// Forgive clears a suspect's counts.
func (f Failures) Forgive(ctx context.Context, s Suspect) {
	f.clear(ctx, s, "tries", "failures", "block")
}

func (f Failures) clear(ctx context.Context, s Suspect, names ...string) {
	for _, name := range names {
		w := f.window(name, s, 0)
		// What a failure leaves goes with its window.
		_ = f.Store.ResetLimits(ctx, w.Counter, w.Limits)
		_ = f.Fallback.ResetLimits(ctx, w.Counter, w.Limits)
	}
}

// Login is one in flight, with a failure reserved for each of its suspects.
type Login struct {
	failures Failures
	suspects []Suspect
	reserved []entry
}

// Begin reserves a login's failures. Past a threshold it waits for the results of
// those in flight, so parallel guesses gain nothing, and parallel good logins all
// pass. It returns a login, which must be ended, or else the verdict that refuses it.
// The first try is made under ctx, and each later one under what again returns.
func (f Failures) Begin(ctx context.Context, again func() context.Context, gone <-chan struct{}, suspects ...Suspect) (*Login, Verdict) {
	login, deadline := &Login{failures: f, suspects: suspects}, time.Now().Add(maxLoginWait)
	for poll := firstLoginPoll; ; ctx, poll = again(), min(2*poll, lastLoginPoll) {
		full := login.reserve(ctx)
		if full == nil || f.Shadow {
			// A block clears the tries, so it is looked for after they are reserved.
			if v := f.Judge(ctx, suspects...); v.Refuse > 0 {
				login.release(ctx)
				return nil, v
			}
			return login, Verdict{}
		}
		login.release(ctx)
		if time.Now().After(deadline) || !queued.Delay(f.Owner, gone, poll/2+rand.N(poll)) {
			return nil, Verdict{Rule: full.Rule(), Refuse: time.Second}
		}
	}
}

// reserve returns the first suspect who has no try left.
func (l *Login) reserve(ctx context.Context) *Suspect {
	for _, s := range l.suspects {
		e := l.failures.spend(ctx, "tries", s, 1)
		if !e.Allowed {
			return &s
		}
		l.reserved = append(l.reserved, e)
	}
	return nil
}

func (l *Login) release(ctx context.Context) {
	for _, e := range l.reserved {
		e.takeBack(ctx)
	}
	l.reserved = nil
}

// Result is how a login ended.
type Result uint8

// The results.
const (
	// Passed clears nothing: a stuffer has an account too.
	Passed Result = iota
	Failed
	// Abandoned counts against the address alone. Where a failure takes longer than a
	// success, its client has learnt the answer by not waiting for it.
	Abandoned
)

// End counts the login's result.
func (l *Login) End(ctx context.Context, result Result) {
	for i, s := range l.suspects {
		switch {
		case result == Failed || result == Abandoned && s.Kind == IP:
			l.failures.confirm(ctx, s)
		case i < len(l.reserved):
			l.reserved[i].takeBack(ctx)
		}
	}
}
