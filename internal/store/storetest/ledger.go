package storetest

import (
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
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
	_, held, err := s.Hold(t.Context(), h)
	testrig.Must(t, err)
	return held
}

func usage(t *testing.T, s store.Store, period ledger.Period) (ledger.Balance, ledger.Tally) {
	t.Helper()
	balance, tallies, err := s.Usage(t.Context(), "acme", []ledger.Period{period})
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
	testrig.Must(t, s.Keep(ctx, ledger.Charge{Hold: h, Cost: 7}))
	wantUsage(t, s, lastDay, ledger.Balance{Credits: 10}, ledger.Tally{})
}

func testPeriodOfHold(t *testing.T, s store.Store) {
	before, after := newHold(1, monthly(1)), newHold(1, monthly(1))
	after.Day = firstDay
	testrig.Equal(t, "held before midnight", holds(t, s, before), true)
	testrig.Equal(t, "held after it", holds(t, s, after), true)
	testrig.Must(t, s.Keep(t.Context(), ledger.Charge{Hold: before, Cost: 1}))
	wantUsage(t, s, lastDay.Month(), ledger.Balance{}, ledger.Tally{Split: ledger.Split{Quota: 1}, QuotaTaken: 1})
	wantUsage(t, s, firstDay.Month(), ledger.Balance{}, ledger.Tally{QuotaTaken: 1})
}

func testExactAmounts(t *testing.T, s store.Store) {
	ctx, h := t.Context(), newHold(1, ledger.Terms{})
	for range 2 {
		testrig.Equal(t, "credits", ok(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "g", Amount: 1000000000000001})).Credits, 1000000000000001)
	}
	_, err := s.Grant(ctx, ledger.Grant{Account: "acme", ID: "g", Amount: 1000000000000002})
	wantError(t, err, ledger.ErrGrantDiffers)
	holds(t, s, h)
	_, err = s.Grant(ctx, ledger.Grant{Account: "acme", ID: "over", Amount: ledger.MaxCredits - 1000000000000000})
	wantError(t, err, ledger.ErrOverCap)
	testrig.Must(t, s.Keep(ctx, ledger.Charge{Hold: h, Cost: 1}))
	wantUsage(t, s, lastDay, ledger.Balance{Credits: 1000000000000000}, ledger.Tally{Split: ledger.Split{Credits: 1}})
	testrig.Equal(t, "credits", ok(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "over", Amount: ledger.MaxCredits - 1000000000000000})).Credits, ledger.MaxCredits)
}

// ledgerRun does random things to a store's ledger, and the same to one in memory.
// Its faults are calls that are repeated, and holds that are left to lapse.
type ledgerRun struct {
	t     *testing.T
	s     store.Store
	rng   *mathrand.Rand
	model ledger.Ledger
	open  []*ledger.Hold

	granted, charged int64
	// reported is what has been taken out of the backlog.
	reported int64
}

// maybeTwice repeats a call now and then, as after a lost reply.
func (r *ledgerRun) maybeTwice(call func() error) {
	for range 1 + r.rng.IntN(4)/3 {
		testrig.Must(r.t, call())
	}
}

func (r *ledgerRun) grant(id string) {
	amount := 1 + r.rng.Int64N(12)
	r.maybeTwice(func() error {
		_, err := r.s.Grant(r.t.Context(), ledger.Grant{Account: "acme", ID: id, Amount: amount})
		return err
	})
	testrig.Must(r.t, r.model.Grant(amount))
	r.granted += amount
}

func (r *ledgerRun) hold() {
	terms := []ledger.Terms{{}, monthly(60), {Quota: ledger.Quota{Amount: 40, Per: "day"}, Postpaid: true, Reported: true}, {
		Quota: ledger.Quota{Amount: 30, Per: "cycle"}, Cycle: ledger.Cycle{Start: 1924905600 + r.rng.Int64N(2)}, Postpaid: r.rng.IntN(2) == 0, Reported: true,
	}}
	h := newHold(r.rng.Int64N(10), terms[r.rng.IntN(len(terms))])
	h.Day, h.Free = lastDay-ledger.Period(r.rng.IntN(3)), r.rng.IntN(10) == 0
	if r.rng.IntN(2) == 0 {
		h.Terms.SpendLimit = new(r.rng.Int64N(40))
	}
	lapses := r.rng.IntN(8) == 0
	if lapses {
		h.Lease = time.Millisecond
	}
	wantFunds, want := r.model.Hold(h, 0)
	r.maybeTwice(func() error {
		funds, held, err := r.s.Hold(r.t.Context(), h)
		testrig.Equal(r.t, "the hold's result", fmt.Sprint(funds, held), fmt.Sprint(wantFunds, want))
		return err
	})
	if lapses {
		time.Sleep(3 * time.Millisecond)
		r.model.Reap(1)
	}
	if want {
		r.open = append(r.open, h)
	}
}

func (r *ledgerRun) close(key string) {
	ctx, i := r.t.Context(), r.rng.IntN(len(r.open))
	charge := ledger.Charge{Hold: r.open[i], Cost: r.rng.Int64N(12)}
	r.open = slices.Delete(r.open, i, i+1)
	r.model.Refund(charge.Hold)
	switch r.rng.IntN(3) {
	case 0:
		r.maybeTwice(func() error { return r.s.Refund(ctx, charge.Hold) })
		return
	case 1:
		r.maybeTwice(func() error { return r.s.Keep(ctx, charge) })
	default:
		c := newClaim(key)
		c.ID = idempotency.NewID("acme", key)
		win(r.t, r.s, c)
		r.maybeTwice(func() error {
			return r.s.Settle(ctx, c, idempotency.Settlement{Response: &idempotency.Response{Status: 200}, Charge: &charge})
		})
	}
	r.model.Charge(charge)
	r.charged += charge.Cost
}

// report takes the open report out of the backlog, and has a charge come while it does.
func (r *ledgerRun) report(key string) {
	ctx := r.t.Context()
	id := ok(r.s.Backlog(ctx, "acme")).Open.ID
	var charging sync.WaitGroup
	if len(r.open) > 0 {
		charging.Go(func() { r.close(key) })
	}
	var amount int64
	err := r.s.UpdateBacklog(ctx, "acme", func(b *ledger.Backlog) error {
		if report := b.Find(id); report != nil {
			amount = report.Amount
		}
		b.Remove(id)
		return nil
	})
	charging.Wait()
	testrig.Must(r.t, err)
	r.reported += amount
}

func testLedgerProperty(t *testing.T, s store.Store) {
	tallies := make(map[ledger.Period]*ledger.Tally)
	r := &ledgerRun{t: t, s: s, rng: mathrand.New(mathrand.NewPCG(5, 6))}
	r.model.Tally = func(p ledger.Period) *ledger.Tally {
		if tallies[p] == nil {
			tallies[p] = new(ledger.Tally)
		}
		return tallies[p]
	}
	for step := range 600 {
		switch choice := r.rng.IntN(10); {
		case choice == 0:
			r.grant(fmt.Sprint(step))
		case step%15 == 0:
			r.report(fmt.Sprint(step))
		case choice < 6 || len(r.open) == 0:
			r.hold()
		default:
			r.close(fmt.Sprint(step))
		}
		balance, month := usage(t, s, lastDay.Month())
		testrig.Equal(t, "balance + held + spent", balance.Credits+balance.Held+month.Credits, r.granted)
		testrig.Equal(t, "all usage", month.Used()+month.Sandbox, r.charged)
		testrig.Equal(t, "balance", balance, r.model.Balance)
		var unreported int64
		testrig.Must(t, s.EachBacklog(t.Context(), func(_ string, b ledger.Backlog) { unreported = b.Open.Amount }))
		testrig.Equal(t, "postpaid usage", r.reported+unreported, month.Postpaid)
	}
	for period, tally := range tallies {
		wantUsage(t, s, period, r.model.Balance, *tally)
	}
	if month := tallies[lastDay.Month()]; min(r.reported, month.CycleQuota, month.Quota, month.Credits, month.Postpaid, month.Sandbox) == 0 {
		t.Errorf("some kind of usage was never tried: %+v", month)
	}
}
