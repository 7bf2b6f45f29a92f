package exchange

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

// Where the store is a round trip away, directives that run one after another share a call.
// An admission waits for the claim or the hold after it, and a claim takes the hold along.
// Each is taken only if the one before it was, so the request ends as it would have anyway.

// waitingAdmission is one that Admit has left to a later call.
type waitingAdmission struct {
	header  http.Header
	limiter *Limiter
	spend   limit.Spend

	decided bool
	refusal error
}

// SharesCalls reports whether it is worth telling Claim of the meter that comes next.
func (x *Exchange) SharesCalls() bool { return x.Node.Beginner != nil }

// CanAdmitLater reports whether an admission can be left to a Claim or a Hold. The caller
// must see to it that the request goes no further than that, or else calls AdmitWaiting.
func (x *Exchange) CanAdmitLater() bool {
	return x.SharesCalls() && x.Node.Beginner.JoinsLimits() && !x.onlyReplays
}

// AdmitWaiting decides the admission that is waiting, if one is, and returns its refusal.
func (x *Exchange) AdmitWaiting() error {
	w := x.waiting
	if w == nil {
		return nil
	}
	if x.waiting = nil; !w.decided {
		d, err := x.Node.Store.Spend(&x.Budget, w.spend)
		w.refusal = x.applyDecision(w.header, w.limiter, w.spend, d, err)
	}
	x.LimitedLate = w.refusal != nil
	return w.refusal
}

// Bounds on the bodies that are read for requests which a limit may yet refuse.
const (
	maxUnadmittedBytes   = 16 << 10
	maxUnadmittedUploads = 256
)

var unadmittedUploads atomic.Int32

// readBody buffers a keyed request's body. Past those bounds, a waiting admission is decided first.
func (x *Exchange) readBody(w http.ResponseWriter, r *http.Request, memory *buffer.Memory, maxSize int64) (*buffer.Buffer, error) {
	if x.waiting != nil {
		defer unadmittedUploads.Add(-1)
		if unadmittedUploads.Add(1) > maxUnadmittedUploads || r.ContentLength < 0 || r.ContentLength > maxUnadmittedBytes || r.Header["Expect"] != nil {
			if refusal := x.AdmitWaiting(); refusal != nil {
				return nil, refusal
			}
		}
	}
	body := memory.For(x.Owner())
	if refusal := body.ReadBody(w, r, maxSize, x); refusal != nil {
		return nil, refusal
	}
	return &body, nil
}

var errLimited = fmt.Errorf("a limit has refused the request: %w", storeerr.ErrNotSent)

// begin makes a store call, with the admission that is waiting. AdmitWaiting must follow it.
func (x *Exchange) begin(ctx context.Context, b *store.Beginning) error {
	beginner, w := x.Node.Beginner, x.waiting
	if w == nil || w.decided {
		return beginner.Begin(ctx, b)
	}
	b.Spend = &w.spend
	err := beginner.Begin(ctx, b)
	limitErr := err
	if b.Decided {
		limitErr = nil
	}
	w.decided, w.refusal = true, x.applyDecision(w.header, w.limiter, w.spend, b.Decision, limitErr)

	switch stopped := b.Decided && !b.Decision.Allowed || !b.Decided && storeerr.NotSent(err); {
	case !stopped:
		return err
	case w.refusal != nil:
		return errLimited
	default: // by shadow mode, or by the limit's on_store_error
		b.Spend = nil
		return beginner.Begin(ctx, b)
	}
}

// sharedClaim is an idempotency.Claimer that takes the waiting admission, and the next meter's hold.
type sharedClaim struct {
	x *Exchange
	// meter is nil if none comes next.
	meter *HoldRules
}

// earlyHold is a hold that was asked for with the claim, and the refusal that it met, if any.
type earlyHold struct {
	reservation *ledger.Reservation
	err         error
}

func (s sharedClaim) Claim(ctx context.Context, c *idempotency.Claim) (*idempotency.Record, error) {
	x, b := s.x, store.Beginning{Claim: c}
	var res *ledger.Reservation
	if s.meter != nil && s.meter.Tokens == nil && !x.has(held) { // which has to read the request first
		// If it is refused here, the meter meets that refusal again.
		if res, _ = x.prepareHold(s.meter, s.meter.Cost, s.meter.CostField != nil); res != nil {
			b.Hold = &res.Hold
		}
	}
	err := x.begin(ctx, &b)
	switch {
	case res == nil || b.Holder != nil || idempotency.IsAnswer(err):
	case err != nil:
		_ = res.Confirm(b.Before, false, err) // which refunds it; the meter can ask again
	default:
		x.early = earlyHold{res, res.Confirm(b.Before, b.Held, nil)}
	}
	return b.Holder, err
}

// askForHold is ledger.Meter's Hold, with the waiting admission.
func (x *Exchange) askForHold(h *ledger.Hold) (ledger.Funds, bool, error) {
	if !x.SharesCalls() {
		return x.Node.Store.Hold(&x.Budget, h)
	}
	b := store.Beginning{Hold: h}
	err := x.begin(&x.Budget, &b)
	return b.Before, b.Held, err
}
