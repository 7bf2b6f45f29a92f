package idempotency

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/billing"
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
	ReleaseOn        Statuses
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
	refusal func() *problem.Problem

	// attempts holds, by Token, each *Attempt of this process whose ending is not
	// in the store yet.
	attempts sync.Map
}

// NewKeeper returns a keeper that leaves failed settlements to retrier. It asks
// refusal, before each claim, whether new operations are to be turned away.
func NewKeeper(store Store, retrier *background.Retrier, log *zap.Logger, refusal func() *problem.Problem) *Keeper {
	return &Keeper{store: store, retrier: retrier, log: log, refusal: refusal}
}

// Begin claims an operation. It returns an attempt, which the caller must run and
// end, or else the response to replay. It fails with a *problem.Problem to refuse
// the request, or with the store's error.
//
// The first call to the store is made under ctx. A wait ends when gone is closed.
func (k *Keeper) Begin(ctx context.Context, gone <-chan struct{}, p *Policy, id ID, op Operation) (*Attempt, *Response, error) {
	a := &Attempt{keeper: k, policy: p, claim: Claim{ID: id, Operation: op, Lease: p.Lease, TTL: p.TTL}}
	rand.Read(a.claim.Token[:])

	deadline, duplicate := time.Now().Add(p.Wait), false
	for poll := firstPoll; ; poll = min(2*poll, lastPoll) {
		rec, err := a.tryClaim(ctx)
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
	if a, ok := k.attempts.Load(token); ok {
		return a.(*Attempt).ended, true
	}
	return nil, false
}

// Forget frees the key of an operation whose outcome is unknown. The store takes
// one whose lease lapsed in an outage for that, though we may be about to settle it.
func (k *Keeper) Forget(ctx context.Context, id ID) error {
	for _, a := range k.attempts.Range {
		if a.(*Attempt).claim.ID == id {
			return ErrOutcomeKnown
		}
	}
	return k.store.ForgetOperation(ctx, id)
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

// Attempt is the right to send an operation upstream, once.
type Attempt struct {
	keeper *Keeper
	policy *Policy
	claim  Claim
	ended  chan struct{}
	lease  *background.Repeater
}

func (a *Attempt) tryClaim(ctx context.Context) (*Record, error) {
	k := a.keeper
	// With no room for more work, what has been done is still replayed.
	refusal := k.refusal()
	if k.retrier.Full() {
		refusal = problem.Overloaded
	}
	a.claim.OnlyRead = refusal != nil
	rec, err := k.store.Claim(ctx, &a.claim)
	if errors.Is(err, ErrNoOperation) {
		return nil, refusal
	}
	if rec != nil || a.claim.OnlyRead || background.NotSent(err) {
		return rec, err
	}
	a.ended = make(chan struct{})
	k.attempts.Store(a.claim.Token, a)
	if err != nil {
		// The claim may have landed. Nothing will run under it, so it must not
		// be left to lapse into an unknown outcome.
		a.persist(a.release, a.forget)
		return nil, err
	}
	a.lease = background.Repeat(a.claim.Lease/3, a.renew)
	return nil, nil
}

// renew ignores a failure: the next renewal may succeed, and an owner may settle
// after its lease has lapsed.
func (a *Attempt) renew() { _ = a.keeper.store.Renew(context.Background(), &a.claim) }

func (a *Attempt) release(ctx context.Context) error { return a.keeper.store.Release(ctx, &a.claim) }

func (a *Attempt) forget() {
	a.keeper.attempts.Delete(a.claim.Token)
	close(a.ended)
}

// End stores how the attempt ended, and reports whether the client may be sent
// the rest of its response. If the store fails, it is tried again in the background.
// bill is told the ending first, and returns any charge to store with the response.
func (a *Attempt) End(course Course, rec *Recorder, bill func(Ending) *billing.Charge) (deliver bool) {
	if course == Answered && rec.Status() == 0 {
		rec.WriteHeader(http.StatusOK)
	}
	if course == Answered && rec.Short() {
		course = Broken
	}
	ending := a.policy.Ending(course, rec.Status())
	charge, commit := bill(ending), a.release
	switch ending {
	case EndStored:
		if rec.resp.Omitted {
			a.logger().Warn("a response was not kept for replay: it is over max_response_size, or there was no memory for it")
		}
		commit = a.settle(Settlement{Response: rec.response(), Charge: charge})
	case EndUnknown:
		a.logger().Warn("the outcome of an operation is unknown")
		commit = a.settle(Settlement{})
	case EndReleased:
	}
	done := func() {
		a.lease.Stop()
		rec.body.Free()
		a.forget()
	}

	err := commit(context.Background())
	if final(err) {
		done()
	} else {
		a.persist(commit, done)
	}
	return err == nil || ending != EndStored
}

func (a *Attempt) settle(s Settlement) func(context.Context) error {
	return func(ctx context.Context) error {
		err := a.keeper.store.Settle(ctx, &a.claim, s)
		if errors.Is(err, ErrNotOwner) {
			a.logger().Error("an operation was freed and claimed again while it ran, so it may have run twice")
		}
		return err
	}
}

// final reports whether a commit need not be tried again.
func final(err error) bool { return err == nil || errors.Is(err, ErrNotOwner) }

// persist tries commit for as long as the record could last, then calls done.
func (a *Attempt) persist(commit func(context.Context) error, done func()) {
	a.keeper.retrier.Go(a.claim.Lease+a.claim.TTL,
		func(ctx context.Context) bool { return final(commit(ctx)) },
		func(succeeded bool) {
			if !succeeded {
				a.logger().Error("gave up storing how an operation ended; its outcome will show as unknown")
			}
			done()
		})
}

func (a *Attempt) logger() *zap.Logger {
	op := &a.claim.Operation
	return a.keeper.log.With(zap.Stringer("operation", a.claim.ID), zap.String("account", op.Account), zap.String("request_id", op.RequestID))
}
