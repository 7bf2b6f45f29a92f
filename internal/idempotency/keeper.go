package idempotency

import (
	"context"
	"crypto/rand"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// A duplicate of a request that runs on another node asks the store again, at
// intervals that grow from firstPoll to lastPoll.
const (
	firstPoll = 5 * time.Millisecond
	lastPoll  = 200 * time.Millisecond
)

// Policy is how one directive treats its keys.
type Policy struct {
	TTL, Lease, Wait time.Duration
	// ReleaseUnknown lets a retry run again when the outcome is unknown.
	ReleaseUnknown bool
	// MismatchStatus refuses a key that comes with another request.
	MismatchStatus int
	// ForgiveContent replays to a request that differs only in its body.
	ForgiveContent bool
}

// Keeper sees attempts through from claim to settlement. There is one for each
// store in a process, so it outlives a reload.
type Keeper struct {
	store   Store
	retrier *background.Retrier
	log     *zap.Logger
	refusal func(*Claim) *problem.Problem

	mu sync.Mutex
	// attempts holds each attempt of this process whose ending is not in the store yet.
	attempts map[Token]*Attempt
	// unstored holds those of them that have run, and whose ending the store has failed to take.
	unstored map[ID]*Attempt
}

// NewKeeper returns a keeper that leaves failed settlements to retrier. It asks
// refusal, before each claim, whether new operations are to be turned away.
func NewKeeper(
	store Store, retrier *background.Retrier, log *zap.Logger, refusal func(*Claim) *problem.Problem,
) *Keeper {
	return &Keeper{store: store, retrier: retrier, log: log, refusal: refusal, attempts: make(map[Token]*Attempt), unstored: make(map[ID]*Attempt)}
}

// Begin makes a claim through via, and gives it its token, lease and TTL. It returns an attempt, which
// the caller must run and end, or else the response to replay. It fails with a *problem.Problem to refuse
// the request, or with the store's error.
//
// The first call to the store is made under ctx. A wait ends when gone is closed.
func (k *Keeper) Begin(ctx context.Context, via Claimer, gone <-chan struct{}, p *Policy, claim Claim) (*Attempt, *Response, error) {
	claim.Lease, claim.TTL = p.Lease, p.TTL
	claim.noteOwner()
	a := &Attempt{keeper: k, via: via, policy: p, claim: claim}
	op := claim.Operation
	rand.Read(a.claim.Token[:])

	deadline, duplicate := time.Now().Add(p.Wait), false
	for poll := firstPoll; ; poll = min(2*poll, lastPoll) {
		rec, err := a.tryClaim(ctx)
		if rec != nil && rec.redirects() && rec.Operation.Fingerprint.Target != op.Fingerprint.Target {
			rec, err = a.followRedirects(ctx, rec)
		}
		switch {
		case err != nil && duplicate:
			// Not a store error, which on_store_error could let through beside the first.
			return nil, nil, problem.OperationInProgress
		case err != nil:
			return nil, nil, err
		case rec == nil:
			return a, nil, nil
		}
		if refusal := p.compare(rec.Operation.Fingerprint, op.Fingerprint); refusal != nil {
			return nil, nil, refusal
		}

		// An attempt of ours is not over while we live, whatever its lease says.
		ended, ours := k.endOf(rec.Token)
		switch {
		case rec.State == Done && rec.Response.Omitted:
			return nil, nil, problem.ResponseNotStored(rec.Response.Status)
		case rec.State == Done:
			return nil, rec.Response, nil
		case rec.State == Running || ours:
			if !await(ended, gone, poll, time.Until(deadline)) {
				return nil, nil, problem.OperationInProgress
			}
			ctx, duplicate = context.Background(), true
		case p.ReleaseUnknown && a.claim.Replaces != rec.Token:
			a.claim.Replaces = rec.Token
		default:
			return nil, nil, problem.OutcomeUnknown
		}
	}
}

func (k *Keeper) endOf(token Token) (ended chan struct{}, ours bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	a := k.attempts[token]
	if a == nil {
		return nil, false
	}
	if a.ended == nil {
		a.ended = make(chan struct{})
	}
	return a.ended, true
}

// remember notes an attempt that the store may have. With unstored, it has run and the store lacks its ending.
func (k *Keeper) remember(a *Attempt, unstored bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.attempts[a.claim.Token] = a; unstored {
		k.unstored[a.claim.ID] = a
	}
}

func (k *Keeper) drop(a *Attempt) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if delete(k.attempts, a.claim.Token); k.unstored[a.claim.ID] == a {
		delete(k.unstored, a.claim.ID)
	}
	if a.ended != nil {
		close(a.ended)
	}
}

func (k *Keeper) unstoredAttempt(id ID) *Attempt {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.unstored[id]
}

func (p *Policy) compare(first, retry Fingerprint) *problem.Problem {
	switch {
	case first.Target != retry.Target:
		return problem.IdempotencyKeyReused(p.MismatchStatus, "method or URL")
	case first.Content != retry.Content && !p.ForgiveContent:
		return problem.IdempotencyKeyReused(p.MismatchStatus, "body or media type")
	}
	return nil
}

// await waits until it is worth asking the store again, and reports whether it
// is. ended is nil for an attempt of another process, which is polled for.
func await(ended, gone <-chan struct{}, poll, left time.Duration) bool {
	if left <= 0 {
		return false
	}
	if ended == nil {
		left = min(left, poll)
	}
	select {
	case <-ended:
	case <-time.After(left):
	case <-gone:
		return false
	}
	return true
}
