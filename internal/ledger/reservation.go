package ledger

import (
	"context"
	"crypto/rand"
	"sync"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// Reserver makes holds, and sees each through to a charge or a refund.
type Reserver struct {
	Meter   Meter
	Retrier *background.Retrier
	Log     *zap.Logger
	Notices Notices

	// noticing holds the accounts whose notices are being stored.
	noticing sync.Map
}

// Reservation is a hold, which is open once it has been confirmed. The first of Keep, Refund and
// HandOver closes it, and the others then do nothing.
type Reservation struct {
	Hold
	// Before is the account's funds just before the hold.
	Before Funds

	reserver *Reserver
	lease    background.Repeater
	closed   bool
}

// Prepare returns the reservation of a hold that the caller is to ask the store for, or
// a *problem.Problem to refuse the request.
func (r *Reserver) Prepare(h Hold) (*Reservation, error) {
	if refusal := r.Retrier.Refusal(h.Owner); refusal != nil {
		return nil, refusal
	}
	res := &Reservation{Hold: h, reserver: r, closed: true}
	rand.Read(res.Token[:])
	return res, nil
}

// Confirm takes what Meter.Hold has returned, and renews a hold that was made until the
// reservation is closed. It fails with the store's error, or for lack of funds with a *problem.Problem.
func (res *Reservation) Confirm(before Funds, held bool, err error) error {
	if err != nil {
		if !storeerr.NotSent(err) {
			res.refundLater()
		}
		return err
	}
	if res.Before = before; !held {
		return res.Refusal(before)
	}
	// If renewals fail, the hold lapses, and can still be kept.
	res.closed = false
	res.lease.Start(res.Lease/3, func() { _ = res.reserver.Meter.RenewHold(context.Background(), &res.Hold) })
	return nil
}

// Refusal returns that of a hold which the funds do not cover.
func (h *Hold) Refusal(f Funds) *problem.Problem {
	if !f.keyCovers(h) {
		_, end := h.Key.Quota.Span(h.Day)
		return problem.KeyQuotaExhausted(h.Cost, f.KeyQuota, end)
	}
	if h.Limited() {
		_, end := h.Terms.Span(h.Day)
		return problem.SpendLimitReached(h.Cost, f.all(), *h.Terms.SpendLimit, end)
	}
	if h.Terms.Quota.Declared() && f.Credits == 0 {
		_, end := h.Terms.Span(h.Day)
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
		keep := func(ctx context.Context) error { return r.Meter.Keep(ctx, charge) }
		r.Retrier.Go(res.Owner, KeepLapsedFor, keep, func(succeeded bool) {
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
	refund := func(ctx context.Context) error { return res.reserver.Meter.Refund(ctx, &res.Hold) }
	res.reserver.Retrier.Go(res.Owner, res.Lease, refund, func(bool) {})
}
