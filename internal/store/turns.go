package store

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// LargeCall is the size in bytes above which a call takes its turn among the large ones.
const LargeCall = 16 << 10

// How much may be in a store's queue: of one owner, and of all owners.
// A small call counts once more for each bytesPerCall.
const (
	callsEach, callsInAll = 512, 4096
	bytesEach, bytesInAll = 1 << 20, 4 << 20
	bytesPerCall          = 4 << 10
)

// How long a call waits for its turn. A large call holds up no request on its way to the upstream.
const (
	maxSmallWait = 5 * time.Second
	maxLargeWait = 30 * time.Second
)

// Turns stands before a store's queue, so that a call never has much of another owner's work ahead of it.
type Turns struct {
	small, large *share.Turns
	start        time.Time
	// answeredAt is when the store last answered, as a duration since start.
	answeredAt atomic.Int64
}

// NewTurns returns the turns of an idle queue.
func NewTurns() *Turns {
	return &Turns{
		small: share.NewTurns("store_calls", callsEach, callsInAll),
		large: share.NewTurns("store_transfers", bytesEach, bytesInAll),
		start: time.Now(),
	}
}

// Answered notes that the store is getting through its queue.
func (t *Turns) Answered() { t.answeredAt.Store(int64(time.Since(t.start))) }

// Take waits for the turn of an owner's call, which carries size bytes. The turn must be ended.
// A small call with no owner is the node's own, and needs no turn.
//
// The wait counts against the budget only from when the store fell silent. If it is too long, the error has
// a *problem.Problem, since a flood must not pass for an outage, in which requests may be let through.
func (t *Turns) Take(budget *Budget, owner string, size int) (share.Turn, error) {
	turns, weight, maxWait := t.small, int64(1+size/bytesPerCall), maxSmallWait
	if size > LargeCall {
		turns, weight, maxWait = t.large, int64(size), maxLargeWait
	} else if owner == "" {
		return share.Turn{}, nil
	}
	if turn, ok := turns.Try(weight); ok {
		return turn, nil
	}
	began := time.Since(t.start)
	ctx, cancel := context.WithTimeout(context.Background(), maxWait)
	defer cancel()
	turn, err := turns.Wait(ctx, owner, weight)
	silentSince := max(began, time.Duration(t.answeredAt.Load()))
	budget.Spend(time.Since(t.start) - silentSince)
	switch {
	case errors.Is(err, share.ErrOverShare):
		return turn, errors.Join(problem.ShareExceeded, storeerr.ErrNotSent)
	case err != nil:
		return turn, errors.Join(problem.Overloaded, storeerr.ErrNotSent)
	default:
		return turn, nil
	}
}
