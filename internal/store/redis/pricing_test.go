package redis

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestHoldIsStoredAsTheReleasesRefundItAndTheirsAreRefunded(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	must(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "1", Amount: 3}))
	hash := s.ledgerKeys("acme")[0]
	sums := func() string {
		fields := server.Client.HGetAll(ctx, hash).Val()
		delete(fields, "leased")
		return fmt.Sprint(fields)
	}
	before := sums()

	doubles := func(numbers ...int64) string { return string(packDoubles(nil, numbers...)) }
	daily, byCycle := ledger.Quota{Amount: 2, Per: "day"}, ledger.Quota{Amount: 2, Per: "cycle"}
	key := ledger.KeyTerms{RootKeyID: "key_a", Quota: ledger.Quota{Amount: 50, Per: "month"}}
	limited := ledger.Terms{Quota: daily, Postpaid: true, SpendLimit: new(int64(50))}
	for want, h := range map[string]*ledger.Hold{
		doubles(0, 3, 20300101):      {Cost: 3},
		doubles(2, 1, 20300101):      {Cost: 3, Terms: ledger.Terms{Quota: daily}},
		doubles(2, 1, 3_000_000_000): {Cost: 3, Terms: ledger.Terms{Quota: byCycle, Cycle: ledger.Cycle{Start: 3e9}}},

		doubles(0, 3, 20300101, 3) + "key_a":                  {Cost: 3, Key: key},
		doubles(2, 3, 20300101, 0) + "\x00" + doubles(4):      {Cost: 9, Terms: limited},
		doubles(2, 3, 20300101, 9) + "key_a\x00" + doubles(4): {Cost: 9, Terms: limited, Key: key},
	} {
		h.Account, h.Day, h.Lease = "acme", 20300101, time.Hour
		token := string(h.Token[:])
		testrig.Equal(t, "held", mustReserve(t, s, store.Reservation{Hold: h}).Held, true)
		testrig.Equal(t, "the stored hold", server.Client.HGet(ctx, hash, "h"+token).Val(), want)

		server.Do("hdel", hash, "u"+token) // which leaves the hold as a release makes it
		testrig.Must(t, s.Refund(ctx, h))
		testrig.Equal(t, "the ledger after the refund", sums(), before)
	}
}

func TestNewKindOfBucketOrCapNeedsNoScript(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	must(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "1", Amount: 100}))
	sum := func(kind ledger.SumKind) ledger.Formula {
		return ledger.Formula{{Sum: ledger.Sum{Kind: kind}, Sign: 1}}
	}
	promotion := ledger.Allowance{
		Source: 100, Size: 10,
		Spent: sum("promo"), OnCharge: sum("promo"),
		Held: sum("promo_h"), OnHold: sum("promo_h"),
	}
	atOnce := ledger.Allowance{Source: 101, Size: 15, Held: sum("at_once"), OnHold: sum("at_once")}
	var token byte
	hold := func(cost int64, lease time.Duration) (*ledger.Hold, string) {
		token++
		h := &ledger.Hold{Account: "acme", Token: ledger.Token{token}, Cost: cost, Day: 20300101, Lease: lease}
		pricing := h.Pricing()
		pricing.Buckets = slices.Insert(pricing.Buckets, 0, promotion)
		pricing.Caps = append(pricing.Caps, atOnce)
		result := mustReserve(t, s, store.Reservation{Hold: h})
		left := result.Before.Left
		return h, fmt.Sprint(result.Held, left(promotion.Source), left(ledger.CreditsBucket), left(atOnce.Source))
	}
	first, got := hold(12, time.Hour)
	testrig.Equal(t, "the first hold", got, "true 10 100 15")
	_, got = hold(4, time.Hour)
	testrig.Equal(t, "a hold that is over the cap", got, "false 0 98 3")

	testrig.Must(t, s.Charge(ctx, ledger.Charge{Hold: first, Cost: 7}))
	_, got = hold(5, time.Millisecond)
	testrig.Equal(t, "a hold after the charge", got, "true 3 100 15")
	testrig.Eventually(t, "the lapsed hold is refunded", func() bool {
		_, got = hold(16, time.Hour)
		return got == "false 3 100 15"
	})
}

func TestSumPastTheRangeOfDoublesStaysExact(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	const large = 1 << 60
	server.Do("hset", s.ledgerKeys("acme")[0], "203001p", large)
	h := &ledger.Hold{Account: "acme", Terms: ledger.Terms{Postpaid: true}, Day: 20300101}
	testrig.Must(t, s.Charge(ctx, ledger.Charge{Hold: h, Cost: 1}))
	_, tallies, err := s.Usage(ctx, "acme", []ledger.Period{203001})
	testrig.Must(t, err)
	testrig.Equal(t, "postpaid usage", tallies[0].Postpaid, large+1)
}
