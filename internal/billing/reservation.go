package billing

import (
	"context"
	"crypto/rand"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Reserver makes holds, and sees each through to a charge or a refund.
type Reserver struct {
	Meter   Meter
	Retrier *background.Retrier
	Log     *zap.Logger
}

// Reservation is a hold that has been made. The first of Keep, Refund and HandOver closes it, and
// the others then do nothing.
type Reservation struct {
	Hold
	// Before is the account's funds just before the hold.
	Before Funds

	reserver *Reserver
	lease    *background.Repeater
	closed   bool
}

// Reserve makes a hold, and renews it until the reservation is closed. It fails with a
// *problem.Problem to refuse the request, or with the store's error. After a
// refusal for lack of funds, the reservation is returned too, closed.
func (r *Reserver) Reserve(ctx context.Context, h Hold) (*Reservation, error) {
	if r.Retrier.Full() {
		return nil, problem.Overloaded
	}
	res := &Reservation{Hold: h, reserver: r}
	rand.Read(res.Token[:])
	before, held, err := r.Meter.Hold(ctx, &res.Hold)
	if err != nil {
		if !background.NotSent(err) {
			res.refundLater()
		}
		return nil, err
	}
	if res.Before, res.closed = before, !held; !held {
		return res, h.refusal(before)
	}
	// If renewals fail, the hold lapses, and can still be kept.
	res.lease = background.Repeat(h.Lease/3, func() { _ = r.Meter.RenewHold(context.Background(), &res.Hold) })
	return res, nil
}

func (h *Hold) refusal(f Funds) *problem.Problem {
	if quota := h.Terms.Quota; quota.Declared() && f.Credits == 0 {
		_, end := quota.Span(h.Day)
		return problem.QuotaExhausted(h.Cost, f.Quota, end)
	}
	return problem.InsufficientCredits(h.Cost, f.Quota, f.Credits)
}

func (res *Reservation) close() bool {
	if res.closed {
		return false
	}
	res.closed = true
	res.lease.Stop()
	return true
}

// Keep charges a cost. If the store fails, that is tried again in the background.
func (res *Reservation) Keep(cost int64) error {
	if !res.close() {
		return nil
	}
	r, charge := res.reserver, Charge{Hold: &res.Hold, Cost: cost}
	err := r.Meter.Keep(context.Background(), charge)
	if err != nil {
		r.Retrier.Go(KeepLapsedFor, func(ctx context.Context) error { return r.Meter.Keep(ctx, charge) }, func(succeeded bool) {
			if !succeeded {
				r.Log.Error("gave up storing a charge", zap.String("account", res.Account), zap.Int64("cost", cost))
			}
		})
	}
	return err
}

// HandOver returns the charge, for the caller to commit with something else.
func (res *Reservation) HandOver(cost int64) *Charge {
	if !res.close() {
		return nil
	}
	return &Charge{Hold: &res.Hold, Cost: cost}
}

// Refund gives the hold back.
func (res *Reservation) Refund() {
	if res.close() && res.reserver.Meter.Refund(context.Background(), &res.Hold) != nil {
		res.refundLater()
	}
}

// refundLater tries for as long as the lease lasts, after which the store refunds by itself.
func (res *Reservation) refundLater() {
	res.reserver.Retrier.Go(res.Lease, func(ctx context.Context) error { return res.reserver.Meter.Refund(ctx, &res.Hold) }, func(bool) {})
}
