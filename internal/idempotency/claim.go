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

// asking is the state of an attempt until its claim is decided.
type asking struct {
	// onlyLooks is set for a request that must not run.
	onlyLooks bool
	// refusal is why the claim only reads the operation's record, and noRoom is set if that is for lack of room.
	refusal, noRoom *problem.Problem
	// earlier is the record of an attempt that has run here, and whose ending the store lacks.
	earlier *Record
	// A duplicate waits until waitEnds. poll is zero until it has waited.
	waitEnds time.Time
	poll     time.Duration
}

// NewAttempt gives a claim its token, lease and TTL. The caller has the store make the claim that Prepare
// returns, and then calls Confirm or Cancel.
func (k *Keeper) NewAttempt(p *Policy, claim Claim) *Attempt {
	claim.Lease, claim.TTL = p.Lease, p.TTL
	claim.noteOwner()
	a := &Attempt{keeper: k, policy: p, claim: claim, asking: asking{waitEnds: time.Now().Add(p.Wait)}}
	rand.Read(a.claim.Token[:])
	return a
}

// NewLookup is NewAttempt for a request that must not run. It writes nothing, and takes over no unknown
// outcome, whatever the policy says. If the key is free, Confirm fails with ErrNothingStored.
func (k *Keeper) NewLookup(p *Policy, claim Claim) *Attempt {
	a := k.NewAttempt(p, claim)
	a.asking.onlyLooks = true
	return a
}

// Prepare returns the claim to make, or nil if the store need not be asked.
func (a *Attempt) Prepare() *Claim {
	k, c, asking := a.keeper, &a.claim, &a.asking
	// An earlier attempt's record may have expired or been lost meanwhile, and the key would then look free.
	asking.earlier = nil
	if earlier := k.unstoredAttempt(c.ID); earlier != nil {
		asking.earlier = &Record{ID: c.ID, Token: earlier.claim.Token, State: Running, Operation: earlier.claim.Operation}
		return nil
	}
	if !asking.onlyLooks {
		// With no room for more work, what has been done is still replayed.
		applicant := room.Applicant{Owner: c.Owner, Account: c.Operation.Account, MaxStored: c.MaxStored}
		a.ticket, asking.noRoom = k.store.Holdings().Admit(applicant, k.store.Fill(c.ID.Shard()), time.Now())
		asking.refusal = cmp.Or(asking.noRoom, k.retrier.Refusal(c.Owner), k.refusal(c))
	}
	c.OnlyRead = asking.onlyLooks || asking.refusal != nil
	return c
}

// Cancel gives up the claim that was prepared. err is the store's error for it, or nil if another attempt has the key.
func (a *Attempt) Cancel(err error) {
	a.ticket.Return()
	isAnswer := err == nil || errors.Is(err, ErrNotFetched)
	if isAnswer || storeerr.NotSent(err) || a.claim.OnlyRead || a.asking.earlier != nil {
		return
	}
	// The claim may have landed. Nothing will run under it, so it must not be left to lapse into an unknown outcome.
	a.keeper.remember(a, false)
	a.persist(a.release, 0, func() { a.keeper.drop(a) })
}

// Confirm takes the store's answer to the claim that was prepared. It returns the response to replay, or nil if
// the attempt now has the key: the caller must then run and end it. Confirm fails with ErrAskAgain, with a
// *problem.Problem to refuse the request, or with the store's error.
//
// A duplicate of a running request waits here, but not after gone is closed.
func (a *Attempt) Confirm(ctx context.Context, gone <-chan struct{}, holder *Record, err error) (*Response, error) {
	if a.asking.earlier != nil {
		holder, err = a.asking.earlier, nil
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
	return a.meet(holder, gone)
}

// HasWaited reports whether the attempt has waited for another with the same key.
func (a *Attempt) HasWaited() bool { return a.asking.poll > 0 }

// explain returns what the caller is to make of a claim's error.
func (a *Attempt) explain(err error) error {
	isFree := errors.Is(err, ErrNoOperation)
	if isFree && a.asking.noRoom != nil {
		share.Over(room.Pool, a.claim.Owner)
	}
	switch {
	case errors.Is(err, ErrAskAgain):
		return err
	case a.HasWaited():
		// Not a store error, which on_store_error could let through beside the first request.
		return problem.OperationInProgress
	case isFree && a.asking.refusal != nil:
		return a.asking.refusal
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

// meet returns what becomes of an attempt whose key another attempt has.
func (a *Attempt) meet(holder *Record, gone <-chan struct{}) (*Response, error) {
	if refusal := a.policy.compare(holder.Operation.Fingerprint, a.claim.Operation.Fingerprint); refusal != nil {
		return nil, refusal
	}
	// An attempt of this process is not over while the process lives, whatever its lease says.
	ended, ours := a.keeper.endOf(holder.Token)
	switch {
	case holder.State == Done && holder.Response.Omitted:
		return nil, problem.ResponseNotStored(holder.Response.Status)
	case holder.State == Done:
		return holder.Response, nil
	case holder.State == Running || ours:
		if !a.await(ended, gone) {
			return nil, problem.OperationInProgress
		}
		return nil, ErrAskAgain
	case a.policy.ReleaseUnknown && !a.asking.onlyLooks && a.claim.Replaces != holder.Token:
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

// await waits until it is worth asking the store again, and reports whether it
// is. ended is nil for an attempt of another process, which is polled for.
func (a *Attempt) await(ended, gone <-chan struct{}) bool {
	left := time.Until(a.asking.waitEnds)
	if left <= 0 {
		return false
	}
	a.asking.poll = min(max(2*a.asking.poll, firstPoll), lastPoll)
	if ended == nil {
		left = min(left, a.asking.poll)
	}
	select {
	case <-ended:
	case <-time.After(left):
	case <-gone:
		return false
	}
	return true
}
