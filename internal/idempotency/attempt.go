package idempotency

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// Attempt is a request's try at an operation. Once its claim is confirmed, it is the right to send the
// operation upstream, once.
type Attempt struct {
	keeper  *Keeper
	policy  *Policy
	claim   Claim
	pending pendingClaim
	lease   background.Repeater
	ticket  room.Ticket
	// ended is made for the first duplicate that waits, and is guarded by the keeper's mu.
	ended chan struct{}
}

// renew ignores a failure: the next renewal may succeed, and an owner may settle
// after its lease has lapsed.
func (a *Attempt) renew() { _ = a.keeper.store.Renew(context.Background(), &a.claim) }

func (a *Attempt) release(ctx context.Context) error { return a.keeper.store.Release(ctx, &a.claim) }

// Release ends the attempt, and frees its key.
func (a *Attempt) Release() { _ = a.end(a.release, false, 0, func() {}) }

// LeaveUnknown ends the attempt, and holds its key with no response to replay. A charge, unless nil, is made in
// the same commit and noted on the record, so that an operator who gives the response does not charge again.
func (a *Attempt) LeaveUnknown(charge *ledger.Charge) {
	a.logger().Warn("the outcome of an operation is unknown")
	claim := &a.claim
	var retryAtLeast time.Duration
	if charge != nil {
		retryAtLeast = ledger.KeepLapsedFor
		claim = new(a.claim)
		claim.Operation.Charged = charge.Cost
		claim.encoded = nil
	}
	_ = a.end(a.settle(claim, Settlement{Charge: charge}), true, retryAtLeast, func() {})
}

// Store ends the attempt with a response, and any charge, in one commit. It calls
// free once it is done with the response, which after an error can be much later.
func (a *Attempt) Store(s Settlement, free func()) error {
	if s.Response.Omitted {
		a.logger().Warn("a response was not kept for replay: " +
			"it is over max_response_size, or there was no memory for it")
	}
	if !a.ticket.Fits(s.Response.length(), a.keeper.store.Fill(a.claim.ID.Shard()), time.Now()) {
		a.logger().Warn("a response was not kept for replay: its account is far over its share of the store")
		share.Over(room.Pool, a.claim.Owner)
		s.Response = s.Response.withoutBody()
	}
	claim := &a.claim
	if s.Response.Redirect != nil {
		claim = a.redirectClaim()
	}
	var retryAtLeast time.Duration
	if s.Charge != nil {
		retryAtLeast = ledger.KeepLapsedFor
	}
	return a.end(a.settle(claim, s), true, retryAtLeast, free)
}

// end commits an ending, which holds the key if holdsKey is set, and otherwise frees the key. If the store fails,
// the commit is tried again in the background, for as long as the record could last, or for retryAtLeast.
func (a *Attempt) end(
	commit func(context.Context) error, holdsKey bool, retryAtLeast time.Duration, free func(),
) error {
	err := commit(context.Background())
	if isFinal(err) {
		a.finish(free)
	} else {
		a.keeper.remember(a, holdsKey)
		a.retryInBackground(commit, retryAtLeast, func() { a.finish(free) })
	}
	return err
}

func (a *Attempt) finish(free func()) {
	a.lease.Stop()
	a.ticket.Return()
	free()
	a.keeper.drop(a)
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

// isFinal reports whether a commit need not be tried again.
func isFinal(err error) bool { return err == nil || errors.Is(err, ErrNotOwner) }

func (a *Attempt) retryInBackground(commit func(context.Context) error, retryAtLeast time.Duration, done func()) {
	a.keeper.retrier.Go(a.claim.Owner, max(a.claim.Lease+a.claim.TTL, retryAtLeast),
		func(ctx context.Context) error {
			if err := commit(ctx); !isFinal(err) {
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
	return a.keeper.log.With(
		zap.Stringer("operation", a.claim.ID),
		zap.String("account", op.Account),
		zap.String("request_id", op.RequestID))
}
