package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// Reserver takes what a request needs before it is sent.
type Reserver interface {
	// Reserve takes the parts of a reservation in order, each only if the one before was admitted or
	// claimed. It is safe to repeat. A part that fails may have been taken, unless storeerr.NotSent says not.
	Reserve(ctx context.Context, r Reservation) Reserved
}

// Reservation is an admission, a claim and a hold of one account, any of which may be nil.
type Reservation struct {
	Spend *limit.Spend
	Claim *idempotency.Claim
	Hold  *ledger.Hold
}

// Reserved is what has become of each part of a Reservation.
type Reserved struct {
	Decision limit.Decision
	SpendErr error

	// Holder is the record that holds the claim's key, if the key was not free.
	Holder   *idempotency.Record
	ClaimErr error

	// Before is the funds as they were before the hold, and Held says whether they covered it.
	Before  ledger.Funds
	Held    bool
	HoldErr error
}

// ErrNotReached is the error of a part that was not tried, because of what became of an earlier part.
var ErrNotReached = fmt.Errorf("an earlier part of the reservation was not taken: %w", storeerr.ErrNotSent)

// StoppedAtSpend reports whether nothing after the spend was tried.
func (r Reserved) StoppedAtSpend() bool { return errors.Is(r.ClaimErr, ErrNotReached) }

// StoppedAtSpend is the result of a reservation whose spend was refused, or failed by itself.
func StoppedAtSpend(d limit.Decision, err error) Reserved {
	return Reserved{Decision: d, SpendErr: err, ClaimErr: ErrNotReached, HoldErr: ErrNotReached}
}
