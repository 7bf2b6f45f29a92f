package storetest

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func testCostLimit(t *testing.T, s store.Store) {
	ctx := t.Context()
	limited := func(cost int64, limits ...ledger.CostLimit) *ledger.Hold {
		return newHold(cost, ledger.Terms{Postpaid: true, CostLimits: &limits})
	}
	hourly := ledger.CostLimit{Amount: 100, Window: time.Hour}
	var admitted atomic.Int64
	var wg sync.WaitGroup
	for range 30 {
		wg.Go(func() {
			h := limited(10, hourly)
			if s.Reserve(ctx, store.Reservation{Hold: h}).Held {
				admitted.Add(1)
			}
		})
	}
	wg.Wait()
	testrig.Equal(t, "holds that run at once", admitted.Load(), 10)

	brief := ledger.CostLimit{Amount: 10, Window: time.Second}
	h := limited(10, brief)
	testrig.Equal(t, "held", holds(t, s, h), true)
	began := time.Now()
	testrig.Must(t, s.Charge(ctx, ledger.Charge{Hold: h, Cost: 8}))
	result := s.Reserve(ctx, store.Reservation{Hold: limited(3, brief)})
	testrig.Must(t, result.HoldErr)
	if !result.Held || time.Since(began) < brief.Window { // or else the machine has paused for the whole window
		testrig.Equal(t, "what the real cost has left", fmt.Sprint(result.Held, result.Before[0].Left), "false 2")
		time.Sleep(result.Before[0].Wait + time.Millisecond) // the store's clock is in whole milliseconds
		testrig.Equal(t, "held after the wait", holds(t, s, limited(10, brief)), true)
	}
}

func expiring(id string, amount int64, at time.Time) ledger.Grant {
	g := ledger.Grant{Account: "acme", ID: id, Amount: amount}
	g.ExpiresAt = at.UTC().Truncate(time.Millisecond)
	return g
}

func grantState(t *testing.T, s store.Store, id string) ledger.GrantState {
	t.Helper()
	names := []ledger.Sum{ledger.OfGrant(ledger.Remaining, id), ledger.OfGrant(ledger.Expired, id)}
	return ledger.GrantStateOf(ok(s.Sums(t.Context(), "acme", names)).Get, id)
}

func testCreditsExpire(t *testing.T, s store.Store) {
	ctx := t.Context()
	ok(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "lasting", Amount: 50}))
	ok(s.Grant(ctx, expiring("later", 7, time.Now().Add(time.Hour))))
	ok(s.Grant(ctx, expiring("promo", 100, time.Now().Add(3*time.Second))))
	charged, refunded := newHold(30, ledger.Terms{}), newHold(20, ledger.Terms{})
	testrig.Equal(t, "held", holds(t, s, charged) && holds(t, s, refunded), true)
	testrig.Eventually(t, "what is not held has expired", func() bool {
		return grantState(t, s, "promo") == ledger.GrantState{Remaining: 50, Expired: 50}
	})
	testrig.Equal(t, "a hold of more than has not expired", holds(t, s, newHold(58, ledger.Terms{})), false)

	testrig.Must(t, s.Refund(ctx, refunded))
	testrig.Must(t, s.Charge(ctx, ledger.Charge{Hold: charged, Cost: 32}))
	testrig.Equal(t, "the promotion", grantState(t, s, "promo"), ledger.GrantState{Expired: 70})
	testrig.Equal(t, "the next to expire", grantState(t, s, "later"), ledger.GrantState{Remaining: 5})
	wantUsage(t, s, lastDay, ledger.Balance{Credits: 55}, ledger.Tally{Split: ledger.Split{Credits: 32}})
}

func testLotsBound(t *testing.T, s store.Store) {
	ctx, at := t.Context(), time.Now().Add(time.Hour)
	for i := range ledger.MaxLots {
		ok(s.Grant(ctx, expiring(fmt.Sprint(i), 1, at)))
	}
	_, err := s.Grant(ctx, expiring("more", 1, at))
	wantError(t, err, ledger.ErrTooManyLots)
	testrig.Equal(t, "credits after a repeat", ok(s.Grant(ctx, expiring("0", 1, at))).Credits, ledger.MaxLots)
	_, err = s.Grant(ctx, expiring("0", 1, at.Add(time.Second)))
	wantError(t, err, ledger.ErrGrantDiffers)

	h := newHold(1, ledger.Terms{})
	holds(t, s, h)
	testrig.Must(t, s.Charge(ctx, ledger.Charge{Hold: h, Cost: 1}))
	testrig.Equal(t, "credits once one is spent", ok(s.Grant(ctx, expiring("more", 1, at))).Credits, ledger.MaxLots)
}

func testLabelsBound(t *testing.T, s store.Store) {
	charge := func(label string, day ledger.Period) {
		h := newHold(2, ledger.Terms{Postpaid: true})
		h.Origin.Label, h.Day = label, day
		holds(t, s, h)
		testrig.Must(t, s.Charge(t.Context(), ledger.Charge{Hold: h, Cost: 2}))
	}
	for i := range ledger.MaxLabels + 3 {
		charge(fmt.Sprint("label ", i), lastDay-1)
	}
	charge("label 0", lastDay)
	charge("late", lastDay)
	charge("late", firstDay)
	counts := ok(s.LabelUsage(t.Context(), "acme", []ledger.Period{lastDay.Month(), firstDay.Month()}))
	used := func(label string, day ledger.Period) int64 {
		return counts[ledger.KeyCount{Day: day, Kind: ledger.LabelUsed, Key: label}]
	}
	testrig.Equal(t, "the last label, and the rest",
		fmt.Sprint(used("label 199", lastDay-1), used("label 200", lastDay-1), used("other", lastDay-1)), "2 0 6")
	testrig.Equal(t, "on the next day", fmt.Sprint(used("label 0", lastDay), used("other", lastDay)), "2 2")
	testrig.Equal(t, "in the next month", used("late", firstDay), 2)
}
