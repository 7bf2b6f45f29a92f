package ledger

import (
	"context"
	"crypto/rand"
	"sync"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/ledger/money"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// Holds sees this process's holds through, each to a charge or a refund.
type Holds struct {
	Meter   Meter
	Notices Notices
	Retrier *background.Retrier
	Log     *zap.Logger

	// noticing holds the accounts whose notices are being stored.
	noticing sync.Map
}

// LiveHold is a hold of a running request. It is open once it has been confirmed. The first of
// Charge, Refund and HandOver closes it, and the others then do nothing.
type LiveHold struct {
	Hold
	// Before is the account's funds just before the hold.
	Before Funds

	holds *Holds
	lease background.Repeater
	open  bool
}

// Prepare gives a hold its token. The caller asks the store to reserve it, and then calls Confirm or Cancel.
func (hs *Holds) Prepare(h Hold) (*LiveHold, *problem.Problem) {
	if refusal := hs.Retrier.Refusal(h.Owner); refusal != nil {
		return nil, refusal
	}
	live := &LiveHold{Hold: h, holds: hs}
	rand.Read(live.Token[:])
	return live, nil
}

// Confirm takes the store's answer. A hold that was made is renewed until it is closed. For one that
// the funds did not cover, Confirm returns the refusal, with its amounts as money unless credit is nil.
func (h *LiveHold) Confirm(before Funds, held bool, credit *money.Credit) *problem.Problem {
	h.Before = before
	if !held {
		return h.Refusal(before, credit)
	}
	h.open = true
	h.lease.Start(h.Lease/3, func() {
		_ = h.holds.Meter.RenewHold(context.Background(), &h.Hold) // a hold that lapses can still be charged
	})
	return nil
}

// Cancel takes the store's error, after which the hold may have been made all the same.
func (h *LiveHold) Cancel(err error) {
	if !storeerr.NotSent(err) {
		h.refundLater()
	}
}

func (h *LiveHold) close() (wasOpen bool) {
	if !h.open {
		return false
	}
	h.open = false
	h.lease.Stop()
	return true
}

// Charge charges a cost. If the store fails, that is tried again in the background.
func (h *LiveHold) Charge(cost int64) error {
	charge := h.HandOver(cost)
	if charge == nil {
		return nil
	}
	try := func(ctx context.Context) error { return h.holds.Meter.Charge(ctx, *charge) }
	err := try(context.Background())
	if err != nil {
		h.holds.Retrier.Go(h.Owner, KeepLapsedFor, try, func(succeeded bool) {
			if !succeeded {
				h.holds.Log.Error("gave up storing a charge", zap.String("account", h.Account), zap.Int64("cost", cost))
			}
		})
	}
	return err
}

// HandOver returns the charge, for the caller to commit with something else.
func (h *LiveHold) HandOver(cost int64) *Charge {
	if !h.close() {
		return nil
	}
	return &Charge{Hold: &h.Hold, Cost: cost}
}

// Refund gives the hold back.
func (h *LiveHold) Refund() {
	if h.close() && h.holds.Meter.Refund(context.Background(), &h.Hold) != nil {
		h.refundLater()
	}
}

// refundLater tries for as long as the lease lasts, after which the store refunds by itself.
func (h *LiveHold) refundLater() {
	refund := func(ctx context.Context) error { return h.holds.Meter.Refund(ctx, &h.Hold) }
	h.holds.Retrier.Go(h.Owner, h.Lease, refund, func(bool) {})
}
