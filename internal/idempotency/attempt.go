package idempotency

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Attempt is the right to send an operation upstream, once.
type Attempt struct {
	keeper *Keeper
	policy *Policy
	claim  Claim
	ended  chan struct{}
	lease  *background.Repeater
	// released says that the key is to be free, whatever the store still holds.
	released bool
}

func (a *Attempt) tryClaim(ctx context.Context) (*Record, error) {
	k := a.keeper
	// Its record may have expired or been lost meanwhile, and the key would then look free.
	if earlier, ok := k.unstored.Load(a.claim.ID); ok {
		c := &earlier.(*Attempt).claim
		return &Record{ID: c.ID, Token: c.Token, State: Running, Operation: c.Operation}, nil
	}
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
	if errors.Is(err, ErrNotFetched) {
		return nil, problem.StoreUnavailable // and not a store error, which on_store_error could let run again
	}
	if rec != nil || a.claim.OnlyRead || background.NotSent(err) {
		return rec, err
	}
	a.ended = make(chan struct{})
	k.attempts.Store(a.claim.Token, a)
	if err != nil {
		// The claim may have landed. Nothing will run under it, so it must not
		// be left to lapse into an unknown outcome.
		a.persist(a.release, 0, a.forget)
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
	a.keeper.unstored.CompareAndDelete(a.claim.ID, a)
	a.keeper.attempts.Delete(a.claim.Token)
	close(a.ended)
}

// Release ends the attempt, and frees its key.
func (a *Attempt) Release() {
	a.released = true
	_ = a.end(a.release, 0, func() {})
}

// LeaveUnknown ends the attempt, and holds its key with no response to replay.
func (a *Attempt) LeaveUnknown() {
	a.logger().Warn("the outcome of an operation is unknown")
	_ = a.end(a.settle(&a.claim, Settlement{}), 0, func() {})
}

// Store ends the attempt with a response, and any charge, in one commit. It calls
// free once it is done with the response, which after an error can be much later.
func (a *Attempt) Store(s Settlement, free func()) error {
	if s.Response.Omitted {
		a.logger().Warn("a response was not kept for replay: it is over max_response_size, or there was no memory for it")
	}
	claim := &a.claim
	if s.Response.Redirect != nil {
		claim = a.redirectClaim()
	}
	var atLeast time.Duration
	if s.Charge != nil {
		atLeast = billing.KeepLapsedFor
	}
	return a.end(a.settle(claim, s), atLeast, free)
}

// end commits an ending. If the store fails, that is tried again in the background, for
// as long as the record could last, or atLeast.
func (a *Attempt) end(commit func(context.Context) error, atLeast time.Duration, free func()) error {
	done := func() {
		a.lease.Stop()
		free()
		a.forget()
	}
	err := commit(context.Background())
	if final(err) {
		done()
	} else {
		if !a.released {
			a.keeper.unstored.Store(a.claim.ID, a)
		}
		a.persist(commit, atLeast, done)
	}
	return err
}

func (a *Attempt) settle(claim *Claim, s Settlement) func(context.Context) error {
	return func(ctx context.Context) error {
		err := a.keeper.store.Settle(ctx, claim, s)
		if errors.Is(err, ErrNotOwner) {
			a.logger().Error("an operation was freed and claimed again while it ran, so it may have run twice")
		}
		return err
	}
}

// final reports whether a commit need not be tried again.
func final(err error) bool { return err == nil || errors.Is(err, ErrNotOwner) }

func (a *Attempt) persist(commit func(context.Context) error, atLeast time.Duration, done func()) {
	a.keeper.retrier.Go(max(a.claim.Lease+a.claim.TTL, atLeast),
		func(ctx context.Context) error {
			if err := commit(ctx); !final(err) {
				return err
			}
			return nil
		},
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
