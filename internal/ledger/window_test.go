package ledger

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger/money"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

func (b *testBook) pass(d time.Duration) {
	b.now += d.Milliseconds()
	b.Reap(b.now)
	b.Expire()
}

// try makes a hold that never lapses, and returns its refusal, or nil.
func (b *testBook) try(h *Hold) *problem.Problem {
	b.token++
	h.Token, h.Day, h.Lease = Token{b.token}, today, 1000*time.Hour
	if before, held := b.Hold(h, b.now); !held {
		return h.Refusal(before, nil)
	}
	return nil
}

func TestLimitOnCostSaysHowLongToWait(t *testing.T) {
	b := newTestBook(1000)
	terms := Terms{CostLimits: &[]CostLimit{{100, time.Minute}, {150, time.Hour}}}
	waitFor := func(cost int64) string {
		h := &Hold{Cost: cost, Terms: terms}
		if refusal := b.try(h); refusal != nil {
			return fmt.Sprint(refusal.Code, " ", refusal.RetryAfter)
		}
		b.refund(h)
		return "held"
	}
	b.charge(&Hold{Terms: terms, Day: today}, 60)
	b.pass(40 * time.Second)
	b.charge(&Hold{Terms: terms, Day: today}, 30)
	want(t, "what is left", waitFor(10), "held")
	want(t, "what the first charge makes room for", waitFor(11), "cost_limit_exceeded 20s")
	want(t, "what the hour has no room for", waitFor(61), "cost_limit_exceeded 59m20s")
	want(t, "more than a limit", waitFor(101), "cost_limit_exceeded 0s")
	b.sums.Add(Sum{Kind: Credits}, -900)
	want(t, "more than the credits too", waitFor(11), "insufficient_credits 0s")
	want(t, "what credits would not help", waitFor(101), "cost_limit_exceeded 0s")
	b.sums.Add(Sum{Kind: Credits}, 900)

	b.pass(time.Hour)
	running := &Hold{Cost: 100, Terms: terms}
	_ = b.try(running) // what follows shows whether it was held
	want(t, "beside a running request", waitFor(0), "cost_limit_exceeded 1m0s")
	want(t, "if that may cost less", b.try(&Hold{Cost: 1, Terms: terms, PricedLater: true}).RetryAfter, "10s")
	b.charge(running, 1)
	want(t, "once its real cost is known", waitFor(99), "held")

	b.charge(&Hold{Terms: terms, Day: today}, 99)
	want(t, "if charges are in the way", b.try(&Hold{Cost: 1, Terms: terms, PricedLater: true}).RetryAfter, "1m0s")
	b.pass(-24 * time.Hour)
	want(t, "after the clock has stepped back", waitFor(1), "cost_limit_exceeded 1m0s")
}

func TestNoSpanIsChargedMoreThanItsLimit(t *testing.T) {
	const amount, length = 200, 10 * time.Second
	b, rng := newTestBook(0), rand.New(rand.NewPCG(1, 2))
	terms := Terms{Postpaid: true, CostLimits: &[]CostLimit{{amount, length}}}
	var running []*Hold
	var charges Window
	refused := 0
	for range 5000 {
		b.pass(time.Duration(rng.IntN(80)) * time.Millisecond)
		h := &Hold{Cost: 1 + rng.Int64N(6), Terms: terms}
		if b.try(h) == nil {
			running = append(running, h)
		} else {
			refused++
		}
		for len(running) > rng.IntN(5) {
			cost := 1 + rng.Int64N(running[0].Cost)
			b.charge(running[0], cost)
			running, charges = running[1:], append(charges, Charged{At: b.now, Amount: cost})
		}
		charges = charges.since(b.now - length.Milliseconds())
		stored := b.Stored.Window(CostLimit{Window: length}.sum(Recent))
		if charges.Total() > amount || len(stored) > windowSlots+1 {
			t.Fatalf("%d were charged in a window, which has %d entries", charges.Total(), len(stored))
		}
	}
	want(t, "the limit was reached", refused > 100, "true")
}

func TestRefusalSaysWhatIsTheMatter(t *testing.T) {
	dollars := &money.Credit{Amount: "0.001", Currency: "USD"}
	noQuota := Terms{Quota: Quota{Per: "day"}}
	for _, tc := range []struct {
		hold    Hold
		credit  *money.Credit
		message string
	}{
		{Hold{Cost: 5}, nil,
			"This request costs 5, and the account has 0 credits and 0 of quota. Add credits to go on."},
		{Hold{Cost: 5000}, dollars,
			"This request costs $5.00, and the account has $0.00 in credits and $0.00 of quota. Add credits to go on."},
		{Hold{Terms: noQuota}, nil,
			"This request is priced by its response, so it needs something left to pay with, but nothing is left of " +
				"the quota, which resets at 2030-01-16T00:00:00Z. Add credits or change plan to go on now."},
		{Hold{Cost: 9, Terms: Terms{Postpaid: true, CostLimits: &[]CostLimit{{8, 5 * time.Hour}}}}, dollars,
			"This request costs $0.009, and the account's limit is $0.008 in 5h, so it can never pass. " +
				"Do not retry it as it is, unless the limit is raised."},
	} {
		tc.hold.Day = today
		want(t, "the message", tc.hold.Refusal(tc.hold.Pricing().Funds(SumMap{}.Get), tc.credit).Message, tc.message)
	}
}
