package idempotency

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// A duplicate of a request that runs on another node asks the store again, at
// intervals that grow from firstPoll to lastPoll.
const (
	firstPoll = 5 * time.Millisecond
	lastPoll  = 200 * time.Millisecond
)

var (
	// ErrAskAgain says that an attempt's claim is not decided yet, and is to be prepared and made again.
	ErrAskAgain = errors.New("the claim is to be made again")
	// ErrNothingStored says that the key which was looked up is free.
	ErrNothingStored = errors.New("no response is stored for the request")
)

// pendingClaim is the state of an attempt until its claim is decided.
type pendingClaim struct {
	// isLookup is set for a request that must not run.
	isLookup bool
	// refusal is why the claim only reads the operation's record.
	refusal *problem.Problem
	// noRoom is the refusal, if it is for lack of room in the store.
	noRoom *problem.Problem
	// earlier is the record of an attempt that has run here, and whose ending the store lacks.
	earlier *Record
	// A duplicate waits until waitEnds. poll is zero until the duplicate has waited.
	waitEnds time.Time
	poll     time.Duration
}

// NewAttempt gives a claim its token, lease and TTL. The caller has the store make the claim that Prepare
// returns, and then calls Confirm or Cancel.
func (k *Keeper) NewAttempt(p *Policy, claim Claim) *Attempt {
	claim.Lease, claim.TTL = p.Lease, p.TTL
	claim.noteOwner()
	a := &Attempt{keeper: k, policy: p, claim: claim}
	a.pending.waitEnds = time.Now().Add(p.Wait)
	rand.Read(a.claim.Token[:])
	return a
}

// NewLookup is NewAttempt for a request that must not run. It writes nothing, and takes over no unknown
// outcome, whatever the policy says. If the key is free, Confirm fails with ErrNothingStored.
func (k *Keeper) NewLookup(p *Policy, claim Claim) *Attempt {
	a := k.NewAttempt(p, claim)
	a.pending.isLookup = true
	return a
}

// Prepare returns the claim to make, or nil if the store need not be asked.
func (a *Attempt) Prepare() *Claim {
	k := a.keeper
	c := &a.claim
	pending := &a.pending
	// An earlier attempt's record may have expired or been lost meanwhile, and the key would then look free.
	pending.earlier = nil
	if earlier := k.unstoredAttempt(c.ID); earlier != nil {
		pending.earlier = &Record{
			ID:        c.ID,
			Token:     earlier.claim.Token,
			State:     Running,
			Operation: earlier.claim.Operation,
		}
		return nil
	}
	if !pending.isLookup {
		// With no room for more work, what has been done is still replayed.
		applicant := room.Applicant{Owner: c.Owner, Account: c.Operation.Account, MaxStored: c.MaxStored}
		a.ticket, pending.noRoom = k.store.Holdings().Admit(applicant, k.store.Fill(c.ID.Shard()), time.Now())
		pending.refusal = cmp.Or(pending.noRoom, k.retrier.Refusal(c.Owner), k.refusal(c))
	}
	c.OnlyRead = pending.isLookup || pending.refusal != nil
	return c
}

// Cancel gives up the claim that was prepared. err is the store's error for it, or nil if another attempt has the key.
func (a *Attempt) Cancel(err error) {
	a.ticket.Return()
	isAnswer := err == nil || errors.Is(err, ErrNotFetched)
	if isAnswer || storeerr.NotSent(err) || a.claim.OnlyRead || a.pending.earlier != nil {
		return
	}
	// The claim may have landed. Nothing will run under it, so it must not be left to lapse into an unknown outcome.
	a.keeper.remember(a, false)
	a.retryInBackground(a.release, 0, func() { a.keeper.drop(a) })
}

// Confirm takes the store's answer to the claim that was prepared. It returns the response to replay, or nil if
// the attempt now has the key: the caller must then run and end it. Confirm fails with ErrAskAgain, with a
// *problem.Problem to refuse the request, or with the store's error.
//
// A duplicate of a running request waits here, but not after gone is closed.
func (a *Attempt) Confirm(ctx context.Context, gone <-chan struct{}, holder *Record, err error) (*Response, error) {
	if a.pending.earlier != nil {
		holder, err = a.pending.earlier, nil
	}
	if holder == nil && err == nil {
		a.keeper.remember(a, false)
		a.lease.Start(a.claim.Lease/3, a.renew)
		return nil, nil
	}
	a.Cancel(err)
	if err == nil && holder.redirects() && holder.Operation.Fingerprint.Target != a.claim.Operation.Fingerprint.Target {
		err = a.followRedirects(ctx, holder)
	}
	if err != nil {
		return nil, a.explain(err)
	}
	return a.answerDuplicate(holder, gone)
}

// HasWaited reports whether the attempt has waited for another attempt with the same key.
func (a *Attempt) HasWaited() bool { return a.pending.poll > 0 }

// explain returns what the caller is to make of a claim's error.
func (a *Attempt) explain(err error) error {
	isFree := errors.Is(err, ErrNoOperation)
	if isFree && a.pending.noRoom != nil {
		share.Over(room.Pool, a.claim.Owner)
	}
	switch {
	case errors.Is(err, ErrAskAgain):
		return err
	case a.HasWaited():
		// Not a store error, which on_store_error could let through beside the first request.
		return problem.OperationInProgress
	case isFree && a.pending.refusal != nil:
		return a.pending.refusal
	case isFree:
		return ErrNothingStored
	case errors.Is(err, ErrNotFetched):
		// Not a store error either, which on_store_error could let run again.
		refusal, _ := errors.AsType[*problem.Problem](err)
		return cmp.Or(refusal, problem.StoreUnavailable)
	default:
		return err
	}
}

// answerDuplicate returns what becomes of an attempt whose key another attempt has.
func (a *Attempt) answerDuplicate(holder *Record, gone <-chan struct{}) (*Response, error) {
	if refusal := a.policy.compare(holder.Operation.Fingerprint, a.claim.Operation.Fingerprint); refusal != nil {
		return nil, refusal
	}
	// An attempt of this process is not over while the process lives, whatever its lease says.
	ended, isLocal := a.keeper.endOf(holder.Token)
	switch {
	case holder.State == Done && holder.Response.Omitted:
		return nil, problem.ResponseNotStored(holder.Response.Status)
	case holder.State == Done:
		return holder.Response, nil
	case holder.State == Running || isLocal:
		if !a.await(ended, gone) {
			return nil, problem.OperationInProgress
		}
		return nil, ErrAskAgain
	case a.policy.ReleaseUnknown && !a.pending.isLookup && a.claim.Replaces != holder.Token:
		a.claim.Replaces = holder.Token
		return nil, ErrAskAgain
	default:
		return nil, problem.OutcomeUnknown
	}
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

// await waits until it is worth asking the store again, and reports false if the duplicate is to
// give up instead. ended is nil for an attempt of another process, which is polled for.
func (a *Attempt) await(ended, gone <-chan struct{}) bool {
	wait := time.Until(a.pending.waitEnds)
	if wait <= 0 {
		return false
	}
	a.pending.poll = min(max(2*a.pending.poll, firstPoll), lastPoll)
	if ended == nil {
		wait = min(wait, a.pending.poll)
	}
	select {
	case <-ended:
	case <-time.After(wait):
	case <-gone:
		return false
	}
	return true
}
