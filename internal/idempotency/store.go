package idempotency

import (
	"context"
	"errors"

	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
)

// Errors of a Store.
var (
	// ErrNotOwner means that the record is now another attempt's.
	ErrNotOwner = errors.New("the operation has been claimed again")
	// ErrNoOperation means that there is no such record.
	ErrNoOperation = errors.New("no such operation")
	// ErrNotFetched means that an operation is done, but its response could not be read.
	ErrNotFetched = errors.New("the stored response could not be fetched")
	// ErrOutcomeKnown means that an operation is running, or has its response.
	ErrOutcomeKnown = errors.New(
		"the operation is running or has finished; only one whose outcome is unknown can be changed")
)

// Store keeps operations, for a Keeper. Each call is atomic, durable once it returns nil, and
// safe to repeat. A call that fails may still take effect, unless storeerr.NotSent says not.
type Store interface {
	room.Store
	// Claim takes a free key and returns nil, or returns the record that holds it.
	Claim(ctx context.Context, c *Claim) (*Record, error)
	// Renew extends the lease of a running claim, lapsed or not, or returns ErrNotOwner.
	Renew(ctx context.Context, c *Claim) error
	// Settle stores how an operation ended, and makes its charge, once. It
	// returns ErrNotOwner if another attempt has the record. If the record is
	// gone it is written anew, which can only prevent a second execution.
	Settle(ctx context.Context, c *Claim, s Settlement) error
	// Release frees the key if the claim holds it unsettled, and stops a claim
	// that is still on its way to the store from landing.
	Release(ctx context.Context, c *Claim) error

	// ForgetOperation frees the key of an Unknown record, or returns
	// ErrNoOperation or ErrOutcomeKnown.
	ForgetOperation(ctx context.Context, id ID) error
	// ResolveOperation gives the Unknown record that a claim Replaces a response, and makes a
	// charge that has had no hold. The record keeps its expiry. It fails as ForgetOperation does.
	ResolveOperation(ctx context.Context, c *Claim, s Settlement) error
}

// Finder finds operations for an operator.
type Finder interface {
	// UnknownOperations lists up to n Unknown records, by ID, after the given ID.
	UnknownOperations(ctx context.Context, after ID, n int) ([]Record, error)
	// CountUnknown returns how many Unknown records there are. It may stop at enough.
	CountUnknown(ctx context.Context, enough int) (int, error)
	// UnknownOperation returns an Unknown record, or else ErrNoOperation or ErrOutcomeKnown.
	UnknownOperation(ctx context.Context, id ID) (*Record, error)
	// HasOperations reports whether an account has any. It may look through all that there are.
	HasOperations(ctx context.Context, account string) (bool, error)
	// CountOpen returns how many of an account's operations are running or Unknown.
	CountOpen(ctx context.Context, account string) (int, error)
}
