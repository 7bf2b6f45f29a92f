package redis

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/storetest"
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

	released := func(quota, credits, period, ofKey int64, key string, ofLimit int64) string {
		start := append(packDoubles(nil, quota, credits, period, ofKey), key+"\x00"...)
		return string(packDoubles(start, ofLimit))
	}
	daily := ledger.Quota{Amount: 2, Per: "day"}
	byCycle := ledger.Terms{Quota: ledger.Quota{Amount: 2, Per: "cycle"}, Cycle: ledger.Cycle{Start: 3e9}}
	key := ledger.KeyTerms{RootKeyID: "key_a", Quota: ledger.Quota{Amount: 50, Per: "month"}}
	limited := ledger.Terms{Quota: daily, Postpaid: true, SpendLimit: new(int64(50))}
	for want, h := range map[string]*ledger.Hold{
		released(0, 3, 20300101, 0, "", 0):      {Cost: 3},
		released(2, 1, 20300101, 0, "", 0):      {Cost: 3, Terms: ledger.Terms{Quota: daily}},
		released(2, 1, 3e9, 0, "", 0):           {Cost: 3, Terms: byCycle},
		released(2, 3, 20300101, 0, "", 0):      {Cost: 9, Terms: ledger.Terms{Quota: daily, Postpaid: true}},
		released(0, 3, 20300101, 3, "key_a", 0): {Cost: 3, Key: key},
		released(2, 3, 20300101, 0, "", 4):      {Cost: 9, Terms: limited},
		released(2, 3, 20300101, 9, "key_a", 4): {Cost: 9, Terms: limited, Key: key},
	} {
		h.Account, h.Day, h.Lease = "acme", 20300101, time.Hour
		token := string(h.Token[:])
		testrig.Equal(t, "held", mustReserve(t, s, store.Reservation{Hold: h}).Held, true)
		stored := server.Client.HGet(ctx, hash, "h"+token).Val()
		testrig.Equal(t, "what the releases read of the stored hold", stored[:len(want)], want)

		// The releases write no list of postings, and leave out the end of a hold that has nothing to say.
		short := strings.TrimSuffix(want, "\x00"+string(packDoubles(nil, 0)))
		if len(short) == 32 {
			short = short[:24]
		}
		server.Do("hset", hash, "h"+token, short)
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
	atOnce := ledger.Allowance{Source: 200, Size: 15, Held: sum("at_once"), OnHold: sum("at_once")}
	var token byte
	hold := func(cost int64, lease time.Duration) (*ledger.Hold, string) {
		token++
		h := &ledger.Hold{Account: "acme", Token: ledger.Token{token}, Cost: cost, Day: 20300101, Lease: lease}
		pricing := h.Pricing()
		all := append([]ledger.Allowance{atOnce, promotion}, pricing.All...)
		pricing.Allowances = &ledger.Allowances{Basis: pricing.Basis, All: all}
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
	_, tallies, err := storetest.Usage(ctx, s, "acme", []ledger.Period{203001})
	testrig.Must(t, err)
	testrig.Equal(t, "postpaid usage", tallies[0].Postpaid, large+1)
}

func TestWhatAReleaseLeavesOfAHoldIsCleared(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	g := ledger.Grant{Account: "acme", ID: "promo", Amount: 9}
	g.ExpiresAt = time.Now().Add(time.Hour)
	must(s.Grant(ctx, g))
	terms := ledger.Terms{CostLimits: &[]ledger.CostLimit{{Amount: 5, Window: time.Hour}}}
	h := &ledger.Hold{Account: "acme", Cost: 5, Terms: terms, Day: 20300101, Lease: time.Hour}
	held := func() bool { return mustReserve(t, s, store.Reservation{Hold: h}).Held }
	heldOfGrant := func() int64 {
		name := ledger.OfGrant(ledger.HeldOfGrant, "promo")
		return must(s.Sums(ctx, "acme", []ledger.Sum{name}))[name]
	}
	testrig.Equal(t, "while the hold is open", fmt.Sprint(held(), heldOfGrant()), "true 5")

	keys := s.ledgerKeys("acme") // as a release refunds it
	server.Do("hdel", keys[0], "h"+string(h.Token[:]), "held")
	server.Do("hincrby", keys[0], "credits", 5)
	server.Do("del", keys[1])
	testrig.Equal(t, "afterwards", fmt.Sprint(heldOfGrant(), held(), held()), "0 false true")
}
