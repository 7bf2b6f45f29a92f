package ledger

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"
)

const today Period = 20300115

// testBook is a book on a clock that the test moves.
type testBook struct {
	*Book
	sums  SumMap
	now   int64
	token byte
}

func newTestBook(credits int64) *testBook {
	sums := make(SumMap)
	sums.Add(Sum{Kind: Credits}, credits)
	return &testBook{Book: NewBook(NewMemory(sums)), sums: sums}
}

// hold makes a hold, and returns the code of its refusal, if it is refused.
func (b *testBook) hold(h *Hold) (refusal string) {
	b.token++
	h.Token, h.Day, h.Lease = Token{b.token}, cmp.Or(h.Day, today), time.Minute
	if before, held := b.Hold(h, b.now); !held {
		return h.Refusal(before, nil).Code
	}
	return ""
}

func (b *testBook) refund(h *Hold) bool {
	_, wasOpen := b.Close(h.Token)
	return wasOpen
}

func (b *testBook) charge(h *Hold, cost int64) []Crossing {
	b.refund(h)
	return b.Charge(Charge{Hold: h, Cost: cost})
}

// String lists the sums that are not zero, by their stored names.
func (b *testBook) String() string {
	var sums []string
	all := maps.Clone(b.sums)
	for sum, amount := range b.Held {
		all.Add(sum, amount)
	}
	for sum, amount := range all {
		sums = append(sums, fmt.Sprintf("%s=%d", sum, amount))
	}
	slices.Sort(sums)
	return strings.Join(sums, " ")
}

func want(t *testing.T, what string, got any, want string) {
	t.Helper()
	if fmt.Sprint(got) != want {
		t.Errorf("%s:\n got %v\nwant %s", what, got, want)
	}
}

func TestEachKindOfTermsHoldsAndChargesItsSums(t *testing.T) {
	monthly := Quota{Amount: 10, Per: "month"}
	for _, tc := range []struct {
		name string
		// The account has 100 credits, and the hold is for 30.
		hold          Hold
		cost          int64
		held, charged string
	}{{
		name: "credits", cost: 12,
		held: "credits=70 held=30", charged: "20300115c=12 203001c=12 credits=88",
	}, {
		name: "credits that are overdrawn", cost: 130,
		held: "credits=70 held=30", charged: "20300115c=130 203001c=130 credits=-30",
	}, {
		name: "a quota before credits", hold: Hold{Terms: Terms{Quota: monthly}}, cost: 12,
		held:    "20300115t=10 203001t=10 credits=80 held=20",
		charged: "20300115c=2 20300115q=10 20300115t=10 203001c=2 203001q=10 203001t=10 credits=98",
	}, {
		name: "a cycle's quota", cost: 4,
		hold: Hold{Terms: Terms{Quota: Quota{Amount: 50, Per: "cycle"}, Cycle: Cycle{Start: 1_900_000_000}}},
		held: "1900000000t=30 credits=100", charged: "1900000000q=4 1900000000t=4 20300115y=4 203001y=4 credits=100",
	}, {
		name: "postpaid usage after credits", hold: Hold{Terms: Terms{Postpaid: true, Reported: true}}, cost: 130,
		held: "credits=70 held=30", charged: "20300115c=100 20300115p=30 203001c=100 203001p=30 unreported=30",
	}, {
		name: "the sandbox", cost: 12,
		hold: Hold{Free: true, Terms: Terms{Quota: monthly}, Origin: Origin{KeyID: "b"}, Key: KeyTerms{Quota: monthly}},
		held: "credits=100", charged: "20300115s=12 20300115sb=12 203001s=12 credits=100",
	}, {
		name: "a rotated key with a quota", cost: 12,
		hold: Hold{Origin: Origin{KeyID: "b"}, Key: KeyTerms{RootKeyID: "a", Quota: Quota{Amount: 30, Per: "day"}}},
		held: "credits=70 held=30 ka=30", charged: "20300115c=12 20300115ra=12 20300115ub=12 203001c=12 credits=88",
	}} {
		t.Run(tc.name, func(t *testing.T) {
			b, h := newTestBook(100), &tc.hold
			h.Cost = 30
			want(t, "the refusal", b.hold(h), "")
			want(t, "while it is held", b, tc.held)
			b.refund(h)
			want(t, "after a refund", b, "credits=100")
			b.charge(h, tc.cost)
			want(t, "after the charge", b, tc.charged)
		})
	}
}

func TestHoldIsRefusedForWhatHasRunOut(t *testing.T) {
	daily := Quota{Amount: 10, Per: "day"}
	limited := Terms{Quota: daily, Postpaid: true, SpendLimit: new(int64(5))}
	for _, tc := range []struct {
		name    string
		credits int64
		hold    Hold
		// most is the greatest cost that the funds cover.
		most    int64
		refusal string
	}{
		{"credits", 7, Hold{}, 7, "insufficient_credits"},
		{"a quota", 0, Hold{Terms: Terms{Quota: daily}}, 10, "quota_exhausted"},
		{"a quota and credits", 7, Hold{Terms: Terms{Quota: daily}}, 17, "insufficient_credits"},
		{"a quota and an overdraft", -7, Hold{Terms: Terms{Quota: daily}}, 10, "insufficient_credits"},
		{"a spend limit", 7, Hold{Terms: limited}, 22, "spend_limit_reached"},
		{"a key's quota", 70, Hold{Key: KeyTerms{RootKeyID: "a", Quota: daily}}, 10, "key_quota_exhausted"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			b := newTestBook(tc.credits)
			costing := func(cost int64) *Hold {
				h := tc.hold
				h.Cost = cost
				return &h
			}
			want(t, "one more than the most", b.hold(costing(tc.most+1)), tc.refusal)
			want(t, "the most", b.hold(costing(tc.most)), "")
			want(t, "a hold of nothing is refused while all is held", b.hold(costing(0)) != "", "true")
		})
	}
}

func TestKeyQuotaOfAMonthCountsEachDayAndEachSuccessor(t *testing.T) {
	b := newTestBook(100)
	of := func(key string, day Period, cost int64) *Hold {
		terms := KeyTerms{RootKeyID: "a", Quota: Quota{Amount: 10, Per: "month"}}
		return &Hold{Cost: cost, Day: day, Origin: Origin{KeyID: key}, Key: terms}
	}
	b.charge(of("a", 20300101, 0), 4)
	b.charge(of("b", 20300131, 0), 4)
	want(t, "3 more in January", b.hold(of("c", today, 3)), "key_quota_exhausted")
	want(t, "3 in February", b.hold(of("c", 20300201, 3)), "")
}

func TestLapsedHoldIsRefundedAndCanBeChargedForADay(t *testing.T) {
	b := newTestBook(100)
	renewed, late, tooLate := &Hold{Cost: 1}, &Hold{Cost: 10}, &Hold{Cost: 20}
	for _, h := range []*Hold{renewed, late, tooLate} {
		b.hold(h)
	}
	pass := b.pass
	pass(59 * time.Second)
	want(t, "before the leases end", b, "credits=69 held=31")
	b.Renew(renewed, b.now)
	pass(time.Second)
	want(t, "once two have ended", b, "credits=99 held=1")

	pass(KeepLapsedFor - time.Second)
	want(t, "a charge within a day counts, once", fmt.Sprint(b.refund(late), b.refund(late)), "true false")
	pass(time.Second)
	want(t, "a charge after a day counts", b.refund(tooLate), "false")
}

func TestAlertsGoOffOnceAsTheirThresholdsAreCrossed(t *testing.T) {
	b := newTestBook(10)
	terms := Terms{Quota: Quota{Amount: 10, Per: "month"}, LowQuota: 3, LowCredits: 5}
	spend := func(cost int64) []Crossing { return b.charge(&Hold{Terms: terms, Day: today}, cost) }
	b.hold(&Hold{Cost: 4}) // credits that are only held count as left
	want(t, "6 of the quota", spend(6), "[]")
	want(t, "2 more", spend(2), "[{{quota.low 3} 2}]")
	want(t, "the rest, and 4 credits", spend(6), "[{{quota.exhausted 0} 0}]")
	want(t, "7 credits more", spend(7), "[{{credits.low 5} -1} {{credits.exhausted 0} -1}]")
	want(t, "more of an overdraft", spend(1), "[]")
}

func TestCallerIsToldWhatAChargeWillLeave(t *testing.T) {
	h := &Hold{Day: today, Terms: Terms{Quota: Quota{Amount: 10, Per: "month"}}}
	month := today.Month()
	funds := h.Pricing().Funds(SumMap{
		{Kind: Credits}: 5, {Kind: HeldCredits}: 50,
		{Period: month, Kind: FromQuota}: 4, {Period: month, Kind: QuotaTaken}: 7,
	}.Get)
	left := func(f Funds) string { return fmt.Sprint(f.Left(QuotaBucket), f.Left(CreditsBucket)) }
	want(t, "before", left(funds), "3 5")
	want(t, "after 4", left(funds.After(4)), "0 4")
	want(t, "after 10", left(funds.After(10)), "0 -2")
}
