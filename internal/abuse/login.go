package abuse

import (
	"context"
	"math/rand/v2"
	"time"
)

const (
	// maxLoginWait bounds a login's wait for the results of the logins before it.
	maxLoginWait = 15 * time.Second
	// Meanwhile it asks again, at intervals that grow between these.
	firstLoginPoll = 50 * time.Millisecond
	lastLoginPoll  = 400 * time.Millisecond
)

// Login is a login in flight, with a failure reserved for each of its suspects.
type Login struct {
	failures Failures
	suspects []Suspect
	reserved []entry
}

// Begin reserves a login's failures. Past a threshold it waits for the results of the logins in
// flight, so parallel guesses gain nothing, and parallel good logins all pass. It returns a login,
// which must be ended, or else the verdict that refuses it.
// The first try is made under ctx, and each later try under what newContext returns.
func (f Failures) Begin(
	ctx context.Context, newContext func() context.Context, gone <-chan struct{}, suspects ...Suspect,
) (*Login, Verdict) {
	login := &Login{failures: f, suspects: suspects}
	deadline := time.Now().Add(maxLoginWait)
	for poll := firstLoginPoll; ; poll = min(2*poll, lastLoginPoll) {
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
		ctx = newContext()
	}
}

// reserve returns the first suspect who has no try left.
func (l *Login) reserve(ctx context.Context) *Suspect {
	for _, s := range l.suspects {
		e := l.failures.spend(ctx, triesWindow, s, 1)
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
