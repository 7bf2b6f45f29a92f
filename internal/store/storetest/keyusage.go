package storetest

import (
	"fmt"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func testKeyQuota(t *testing.T, s store.Store) {
	ctx := t.Context()
	hold := func(cost int64, day ledger.Period, per string) *ledger.Hold {
		h := newHold(cost, monthly(100))
		h.Day, h.Origin.KeyID = day, "key_b"
		h.Key = ledger.KeyTerms{RootKeyID: "key_a", Quota: ledger.Quota{Amount: 5, Per: per}}
		return h
	}
	left := func(day ledger.Period, per string) int64 {
		result := s.Reserve(ctx, store.Reservation{Hold: hold(6, day, per)})
		testrig.Must(t, result.HoldErr)
		testrig.Equal(t, "more than the quota is held", result.Held, false)
		return result.Before.Left(ledger.KeyQuotaCap)
	}
	kept, lapsing := hold(2, lastDay-1, "day"), hold(3, lastDay-1, "day")
	for range 2 { // each call is safe to repeat
		testrig.Equal(t, "held", holds(t, s, kept) && holds(t, s, lapsing), true)
	}
	testrig.Equal(t, "left while both are held", left(lastDay-1, "day"), 0)
	for range 2 {
		testrig.Must(t, s.Charge(ctx, ledger.Charge{Hold: kept, Cost: 1}))
	}
	lapsing.Lease = time.Millisecond
	holds(t, s, lapsing)
	testrig.Eventually(t, "the lapsed hold is given back", func() bool { return left(lastDay-1, "day") == 4 })
	testrig.Equal(t, "left of the next day, of the month, and of the next month",
		fmt.Sprint(left(lastDay, "day"), left(lastDay, "month"), left(firstDay, "month")), "5 4 5")

	free := hold(9, lastDay, "month")
	free.Free = true
	testrig.Equal(t, "a free hold is made", holds(t, s, free), true)
	testrig.Must(t, s.Charge(ctx, ledger.Charge{Hold: free, Cost: 9}))
	testrig.Equal(t, "counts", fmt.Sprint(ok(s.KeyUsage(ctx, "acme", []ledger.Period{lastDay.Month()}))),
		"map[{20301230 114 key_a}:1 {20301230 117 key_b}:1 {20301231 115 key_b}:9]")
}
