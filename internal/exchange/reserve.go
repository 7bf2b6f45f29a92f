package exchange

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"

	"github.com/caddy-tollgate/tollgate/internal/exchange/buffer"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

// A request can need an admission, a claim and a hold, in that order. Directives that run one after
// another each add what they need, and the last calls Reserve, which asks the store for all in one call.
// A need is taken only if the need before it was, so the request ends as if each had been asked for alone.

// Need is something that a directive asks the store for.
type Need uint8

// The needs.
const (
	NoNeed Need = iota
	Admission
	Claim
	Hold
)

// needs holds the needs that have been added, and are not decided yet. Any field may be nil.
type needs struct {
	admission *admission
	claim     *claim
	hold      *hold
}

// LastNeed returns the latest of the needs that have yet to be reserved.
func (x *Exchange) LastNeed() Need {
	switch {
	case x.needs.hold != nil:
		return Hold
	case x.needs.claim != nil:
		return Claim
	case x.needs.admission != nil:
		return Admission
	default:
		return NoNeed
	}
}

// Reserve takes what the request needs, and sends the request on. Or else it replays a stored response, or
// returns a refusal, and EndedBy then says which need has ended the request.
func (x *Exchange) Reserve(w http.ResponseWriter, r *http.Request, next Next) error {
	c, h := x.needs.claim, x.needs.hold
	if err := x.reserveAll(r.Context().Done()); err != nil {
		return x.refuseNeeds(w, r, c, h, err)
	}
	if c != nil && c.stored != nil {
		x.EndedBy = Claim
		return x.replay(w, r, c)
	}
	if c != nil {
		x.useClaim(r, c)
		defer func() { c.failedOpen = false }()
	}
	if h != nil {
		x.useHold(r, h)
	}
	isKeyed := c != nil && c.attempt != nil
	isUnwatchedHold := h != nil && x.writer == nil
	if isKeyed || isUnwatchedHold {
		err := x.watch(w, r, next)
		if isKeyed && errors.Is(err, problem.NotRecorded) {
			x.EndedBy = Claim
		}
		return err
	}
	if h != nil { // a claim further out is watching already
		x.adjustLinger()
	}
	return next(w, r).Err
}

// ReserveAdmission is for a request that will not reach Reserve soon, or at all. It decides the admission
// that is needed, if any is, and returns its refusal. Any other need is dropped.
func (x *Exchange) ReserveAdmission() error {
	x.needs = needs{admission: x.needs.admission}
	return x.reserveAll(nil)
}

// reserveAll asks the store until every need is decided, or a need has ended the request. It asks once, unless
// the request waits for a duplicate, or goes on without something that it could not have.
func (x *Exchange) reserveAll(gone <-chan struct{}) error {
	for x.needs != (needs{}) {
		if endedBy, err := x.reserveOnce(gone); err != nil {
			x.EndedBy = endedBy
			x.needs = needs{}
			return err
		}
	}
	return nil
}

// reserveOnce makes one call to the store, and takes each need that the call has decided off the list. A need
// stays if the call stopped before it. endedBy means something only with an error, which ends the request.
func (x *Exchange) reserveOnce(gone <-chan struct{}) (endedBy Need, err error) {
	a, c, h := x.needs.admission, x.needs.claim, x.needs.hold
	ctx := context.Context(&x.Budget)
	if c != nil && c.requested.HasWaited() {
		ctx = newBudget()
	}
	result := x.store().Reserve(ctx, x.prepareReservation())

	if a != nil {
		x.needs.admission = nil
		err := x.confirmAdmission(a, result.Decision, result.SpendErr)
		if err != nil || result.StoppedAtSpend() {
			c.cancel(result.ClaimErr)
			h.cancel(result.HoldErr)
			return Admission, err
		}
	}
	if c != nil {
		err := x.confirmClaim(ctx, gone, c, result.Holder, result.ClaimErr)
		if c.attempt == nil {
			h.cancel(result.HoldErr)
			return Claim, err
		}
	}
	if h != nil {
		x.needs.hold = nil
		return Hold, x.confirmHold(h, result.Before, result.Held, result.HoldErr)
	}
	return NoNeed, nil
}

func (x *Exchange) prepareReservation() (r store.Reservation) {
	if a := x.needs.admission; a != nil {
		r.Spend = &a.spend
	}
	if c := x.needs.claim; c != nil {
		r.Claim = c.requested.Prepare()
		if r.Claim == nil { // the key is taken
			return r
		}
	}
	if h := x.needs.hold; h != nil {
		r.Hold = x.prepareHold(h)
	}
	return r
}

// refuseNeeds returns the refusal of a request that one of its needs has ended with err. c and h may be nil.
func (x *Exchange) refuseNeeds(w http.ResponseWriter, r *http.Request, c *claim, h *hold, err error) error {
	if x.EndedBy != Hold {
		return err
	}
	if c != nil {
		x.useClaim(r, c) // an error route gets the request as it would have been sent
		c.release()
	}
	return x.refuseHold(w, h, err)
}

// Bounds on the bodies that are read for requests which a limit may yet refuse.
const (
	maxUnadmittedBytes   = 16 << 10
	maxUnadmittedUploads = 256
)

var unadmittedUploads atomic.Int32

// readBody buffers a request's body. Past the bounds above, the request's admission is decided first.
func (x *Exchange) readBody(
	w http.ResponseWriter, r *http.Request, memory *buffer.Memory, maxSize int64,
) (*buffer.Buffer, error) {
	if x.needs.admission != nil {
		uploads := unadmittedUploads.Add(1)
		defer unadmittedUploads.Add(-1)
		isSmall := 0 <= r.ContentLength && r.ContentLength <= maxUnadmittedBytes && r.Header["Expect"] == nil
		if !isSmall || uploads > maxUnadmittedUploads {
			if refusal := x.ReserveAdmission(); refusal != nil {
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
