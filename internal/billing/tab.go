package billing

import (
	"context"
	"crypto/rand"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/errand"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Till opens tabs, and sees each through to a charge or a refund.
type Till struct {
	Meter   Meter
	Errands *errand.Runner
	Log     *zap.Logger
}

// Tab is a request's hold. The first of Keep, Refund and HandOver closes it, and
// the others then do nothing.
type Tab struct {
	Hold
	// Before is the account's funds just before the hold.
	Before Funds

	till   *Till
	lease  *errand.Repeater
	closed bool
}

// Open makes a hold, and renews it until the tab is closed. It fails with a
// *problem.Problem to refuse the request, or with the store's error. After a
// refusal for lack of funds, the tab is returned too, closed.
func (t *Till) Open(ctx context.Context, h Hold) (*Tab, error) {
	if t.Errands.Full() {
		return nil, problem.Overloaded
	}
	tab := &Tab{Hold: h, till: t}
	rand.Read(tab.Token[:])
	before, held, err := t.Meter.Hold(ctx, &tab.Hold)
	if err != nil {
		if !errand.NotSent(err) {
			tab.refundLater()
		}
		return nil, err
	}
	if tab.Before, tab.closed = before, !held; !held {
		return tab, h.refusal(before)
	}
	// If renewals fail, the hold lapses, and can still be kept.
	tab.lease = errand.Repeat(h.Lease/3, func() { _ = t.Meter.RenewHold(context.Background(), &tab.Hold) })
	return tab, nil
}

func (h *Hold) refusal(f Funds) *problem.Problem {
	if quota := h.Terms.Quota; quota.Declared() && f.Credits == 0 {
		_, end := quota.Span(h.Day)
		return problem.QuotaExhausted(h.Cost, f.Quota, end)
	}
	return problem.InsufficientCredits(h.Cost, f.Quota, f.Credits)
}

func (tab *Tab) close() bool {
	if tab.closed {
		return false
	}
	tab.closed = true
	tab.lease.Stop()
	return true
}

// Keep charges a cost. If the store fails, that is tried again in the background.
func (tab *Tab) Keep(cost int64) error {
	if !tab.close() {
		return nil
	}
	t, charge := tab.till, Charge{Hold: &tab.Hold, Cost: cost}
	err := t.Meter.Keep(context.Background(), charge)
	if err != nil {
		t.Errands.Go(KeepLapsedFor, func(ctx context.Context) bool { return t.Meter.Keep(ctx, charge) == nil }, func(succeeded bool) {
			if !succeeded {
				t.Log.Error("gave up storing a charge", zap.String("account", tab.Account), zap.Int64("cost", cost))
			}
		})
	}
	return err
}

// HandOver returns the charge, for the caller to commit with something else.
func (tab *Tab) HandOver(cost int64) *Charge {
	if !tab.close() {
		return nil
	}
	return &Charge{Hold: &tab.Hold, Cost: cost}
}

// Refund gives the hold back.
func (tab *Tab) Refund() {
	if tab.close() && tab.till.Meter.Refund(context.Background(), &tab.Hold) != nil {
		tab.refundLater()
	}
}

// refundLater tries for as long as the lease lasts, after which the store refunds by itself.
func (tab *Tab) refundLater() {
	tab.till.Errands.Go(tab.Lease, func(ctx context.Context) bool { return tab.till.Meter.Refund(ctx, &tab.Hold) == nil }, func(bool) {})
}
