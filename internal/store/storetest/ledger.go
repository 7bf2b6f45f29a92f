package storetest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

const lastDay, firstDay ledger.Period = 20301231, 20310101

func newHold(cost int64, terms ledger.Terms) *ledger.Hold {
	h := &ledger.Hold{Account: "acme", Cost: cost, Terms: terms, Day: lastDay, Lease: time.Minute}
	rand.Read(h.Token[:])
	return h
}

func monthly(amount int64) ledger.Terms {
	return ledger.Terms{Quota: ledger.Quota{Amount: amount, Per: "month"}}
}

func holds(t *testing.T, s store.Store, h *ledger.Hold) bool {
	t.Helper()
	result := s.Reserve(t.Context(), store.Reservation{Hold: h})
	testrig.Must(t, result.HoldErr)
	return result.Held
}

// Usage returns an account's balance, and its tally of each period.
func Usage(
	ctx context.Context, s ledger.Balances, account string, periods []ledger.Period,
) (balance ledger.Balance, tallies []ledger.Tally, err error) {
	sums, err := s.Sums(ctx, account, append(ledger.TallySums(periods...), ledger.BalanceSums...))
	for _, p := range periods {
		tallies = append(tallies, ledger.TallyOf(sums.Get, p))
	}
	return ledger.BalanceOf(sums.Get), tallies, err
}

func usage(t *testing.T, s store.Store, period ledger.Period) (ledger.Balance, ledger.Tally) {
	t.Helper()
	balance, tallies, err := Usage(t.Context(), s, "acme", []ledger.Period{period})
	testrig.Must(t, err)
	return balance, tallies[0]
}

func wantUsage(t *testing.T, s store.Store, period ledger.Period, balance ledger.Balance, tally ledger.Tally) {
	t.Helper()
	gotBalance, gotTally := usage(t, s, period)
	testrig.Equal(t, "balance", gotBalance, balance)
	testrig.Equal(t, fmt.Sprint("the tally of ", period), gotTally, tally)
}

func testSplitAndRefund(t *testing.T, s store.Store) {
	ctx, h := t.Context(), newHold(7, monthly(2))
	testrig.Equal(t, "held with no credits", holds(t, s, h), false)
	ok(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "g", Amount: 10}))
	testrig.Equal(t, "held", holds(t, s, h), true)
	wantUsage(t, s, lastDay, ledger.Balance{Credits: 5, Held: 5}, ledger.Tally{QuotaTaken: 2})
	testrig.Must(t, s.Refund(ctx, h))
	testrig.Must(t, s.Charge(ctx, ledger.Charge{Hold: h, Cost: 7}))
	wantUsage(t, s, lastDay, ledger.Balance{Credits: 10}, ledger.Tally{})
}

func testPeriodOfHold(t *testing.T, s store.Store) {
	before, after := newHold(1, monthly(1)), newHold(1, monthly(1))
	after.Day = firstDay
	testrig.Equal(t, "held before midnight", holds(t, s, before), true)
	testrig.Equal(t, "held after it", holds(t, s, after), true)
	testrig.Must(t, s.Charge(t.Context(), ledger.Charge{Hold: before, Cost: 1}))
	wantUsage(t, s, lastDay.Month(), ledger.Balance{}, ledger.Tally{Split: ledger.Split{Quota: 1}, QuotaTaken: 1})
	wantUsage(t, s, firstDay.Month(), ledger.Balance{}, ledger.Tally{QuotaTaken: 1})
}

func testExactAmounts(t *testing.T, s store.Store) {
	ctx, h := t.Context(), newHold(1, ledger.Terms{})
	for range 2 {
		balance := ok(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "g", Amount: 1000000000000001}))
		testrig.Equal(t, "credits", balance.Credits, 1000000000000001)
	}
	_, err := s.Grant(ctx, ledger.Grant{Account: "acme", ID: "g", Amount: 1000000000000002})
	wantError(t, err, ledger.ErrGrantDiffers)
	holds(t, s, h)
	_, err = s.Grant(ctx, ledger.Grant{Account: "acme", ID: "over", Amount: ledger.MaxCredits - 1000000000000000})
	wantError(t, err, ledger.ErrOverCap)
	testrig.Must(t, s.Charge(ctx, ledger.Charge{Hold: h, Cost: 1}))
	wantUsage(t, s, lastDay, ledger.Balance{Credits: 1000000000000000}, ledger.Tally{Split: ledger.Split{Credits: 1}})
	balance := ok(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "over", Amount: ledger.MaxCredits - 1000000000000000}))
	testrig.Equal(t, "credits", balance.Credits, ledger.MaxCredits)
}

func testReserve(t *testing.T, s store.Store) {
	ok(s.Grant(t.Context(), ledger.Grant{Account: "acme", ID: "g", Amount: 100}))
	reserve := func(key string) string {
		spend := spendOf("caller", 1, limit.Limit{Requests: 2, Window: time.Hour})
		r := store.Reservation{Spend: &spend, Claim: claimOf("acme", key), Hold: newHold(7, ledger.Terms{})}
		result := s.Reserve(t.Context(), r)
		testrig.Must(t, result.SpendErr)
		balance, _ := usage(t, s, lastDay)
		return fmt.Sprintf("admitted %t; claim tried %t, a holder %t; hold tried %t, made %t; %d held",
			result.Decision.Allowed, !errors.Is(result.ClaimErr, store.ErrNotReached), result.Holder != nil,
			!errors.Is(result.HoldErr, store.ErrNotReached), result.Held, balance.Held)
	}
	testrig.Equal(t, "the first", reserve("k"),
		"admitted true; claim tried true, a holder false; hold tried true, made true; 7 held")
	testrig.Equal(t, "a duplicate", reserve("k"),
		"admitted true; claim tried true, a holder true; hold tried false, made false; 7 held")
	testrig.Equal(t, "a request over the limit", reserve("other"),
		"admitted false; claim tried false, a holder false; hold tried false, made false; 7 held")
	win(t, s, claimOf("acme", "other"))
}
