package idempotency

import (
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/problem"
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

// Keeper sees attempts through from claim to settlement. A process has one Keeper for each
// store, so a Keeper outlives a reload.
type Keeper struct {
	store   Store
	retrier *background.Retrier
	log     *zap.Logger
	refusal func(*Claim) *problem.Problem

	mu sync.Mutex
	// attempts holds each attempt of this process whose ending is not in the store yet.
	attempts map[Token]*Attempt
	// unstored holds the attempts that have run, and whose ending the store has failed to take.
	unstored map[ID]*Attempt
}

// NewKeeper returns a keeper that leaves failed settlements to retrier. It asks
// refusal, before each claim, whether new operations are to be turned away.
func NewKeeper(
	store Store, retrier *background.Retrier, log *zap.Logger, refusal func(*Claim) *problem.Problem,
) *Keeper {
	return &Keeper{
		store:    store,
		retrier:  retrier,
		log:      log,
		refusal:  refusal,
		attempts: make(map[Token]*Attempt),
		unstored: make(map[ID]*Attempt),
	}
}

// endOf returns a channel that is closed when an attempt ends, if the attempt is of this process.
func (k *Keeper) endOf(token Token) (ended chan struct{}, isLocal bool) {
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

// remember notes an attempt that the store may have. unstored says that the attempt has run, and that
// the store lacks its ending.
func (k *Keeper) remember(a *Attempt, unstored bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.attempts[a.claim.Token] = a
	if unstored {
		k.unstored[a.claim.ID] = a
	}
}

func (k *Keeper) drop(a *Attempt) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.attempts, a.claim.Token)
	if k.unstored[a.claim.ID] == a {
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
