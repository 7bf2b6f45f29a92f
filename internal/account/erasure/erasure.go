// Package erasure removes all that a store has of an account.
//
// An erasure begins with one commit, which leaves a Tombstone. From then on the account's
// credentials are refused, and a store drops what running requests would write of it. The rest
// takes many commits, each of which is safe to repeat, so any node can finish it.
package erasure

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// KeepTombstoneFor is longer than a request runs, or a node tries to store its end.
const KeepTombstoneFor = 30 * 24 * time.Hour

// resumeEvery is how soon a node takes up an erasure that has broken off.
const resumeEvery = 4 * time.Second

// ErrPending refuses a change to an account that is being erased, or has been since it was read.
var ErrPending = errors.New("the account is being erased")

// Digest returns what stands for an ID once that has been erased.
func Digest(id string) string {
	sum := sha256.Sum256([]byte(id))
	return hex.EncodeToString(sum[:])
}

// Tombstone says when an ID was last erased. It is stored under a name that does not give the
// ID away. The Redis store's generation.lua reads it too.
type Tombstone struct {
	// At is in Unix milliseconds, and grows with each erasure.
	At      int64 `json:"at"`
	Pending bool  `json:"pending,omitempty"`
	// Finished is when it stopped being pending, likewise in milliseconds.
	Finished int64 `json:"finished,omitempty"`
}

// AccountGeneration tells an account from an earlier or a later account with the same ID.
// The zero value never ends.
type AccountGeneration struct {
	// TombstoneKey is the name of the ID's tombstone, and Tombstone is as it was when the account was read.
	TombstoneKey string
	Tombstone
}

// EndedBy reports whether the account has been erased, given the ID's present tombstone.
func (g AccountGeneration) EndedBy(t Tombstone) bool { return t.At > g.At }

// Covers reports whether something that a node noted of the ID at a time is of the account that was
// erased. It allows for a node that hears of an erasure late, and for an erasure that takes long.
func (t Tombstone) Covers(noted time.Time) bool {
	const late = 3 * time.Second
	return t.Pending || noted.Add(-late).UnixMilli() < max(t.At, t.Finished)
}

// Refusal returns the refusal for a request whose account was erased after it was let in.
func Refusal() *problem.Problem { return new(*problem.AccountInactive) }

// Job is an erasure that has begun. It is stored until it is finished.
type Job struct {
	Account        string `json:"account"`
	StripeCustomer string `json:"stripe_customer,omitempty"`
}

// Store is what an erasure needs of a store.
type Store interface {
	// BeginErasure does nothing to an account that is being erased. It fails with the error of check, which
	// it calls again if the account, its invoices or its grants change before the commit.
	BeginErasure(ctx context.Context, account string, check func() error) error
	// Erasures lists some of the accounts that are being erased.
	Erasures(ctx context.Context) ([]string, error)
	// EraseRecords deletes an account's operations and then its ledger, if it is being erased.
	EraseRecords(ctx context.Context, account string) error
	// FinishErasure deletes the rest, and then writes the event.
	FinishErasure(ctx context.Context, account string) error
}

// Eraser finishes erasures.
type Eraser struct {
	Store Store
	// Others forget what is kept of an account elsewhere.
	Others []func(ctx context.Context, account string) error
	Log    *zap.Logger

	running singleflight.Group
}

// Finish finishes an erasure that has begun.
func (e *Eraser) Finish(ctx context.Context, account string) error {
	ctx = longwork.Context(ctx)
	_, err, _ := e.running.Do(account, func() (any, error) {
		if err := e.Store.EraseRecords(ctx, account); err != nil {
			return nil, err
		}
		for _, forget := range e.Others {
			if err := forget(ctx, account); err != nil {
				return nil, err
			}
		}
		return nil, e.Store.FinishErasure(ctx, account)
	})
	return err
}

// Resume finishes the erasures that any node has left unfinished, until ctx ends.
func (e *Eraser) Resume(ctx context.Context) {
	warning := rate.Sometimes{Interval: time.Minute}
	resume := func() {
		accounts, _ := e.Store.Erasures(ctx) // the store logs its failure
		for _, account := range accounts {
			if err := e.Finish(ctx, account); err != nil && ctx.Err() == nil {
				warning.Do(func() {
					e.Log.Warn("an erasure is not finished yet", zap.String("digest", Digest(account)), zap.Error(err))
				})
			}
		}
	}
	resume()
	background.Every(ctx, resumeEvery, resume)
}
