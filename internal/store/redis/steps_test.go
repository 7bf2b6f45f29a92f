package redis

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/storetest"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

// mustReserve fails the test if a part of the reservation fails, and has not just been left out.
func mustReserve(t *testing.T, s *Store, r store.Reservation) store.Reserved {
	t.Helper()
	result := s.Reserve(t.Context(), r)
	for _, err := range []error{result.SpendErr, result.ClaimErr, result.HoldErr} {
		if err != nil && !errors.Is(err, store.ErrNotReached) {
			t.Error(err)
		}
	}
	return result
}

func TestEachPartOfAReservationNeedsTheOneBeforeWhenItsReplyIsLost(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t)
	relay := testrig.StartRelay(t, server.Addr)
	s := open(t, optionsFor("redis://"+relay.Addr))
	defer s.Close()
	must(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "1", Amount: 100}))
	begin := func(key string, token byte) string {
		r := store.Reservation{
			Spend: new(hourly("a", 2)), Claim: newClaim(key, token),
			Hold: &ledger.Hold{Account: "acme", Token: ledger.Token{token}, Cost: 7, Day: 20300101, Lease: time.Hour},
		}
		var b store.Reserved
		losing(t, server, relay, reserveScript, func() { b = mustReserve(t, s, r) })
		balance, _, err := storetest.Usage(ctx, s, "acme", nil)
		testrig.Must(t, err)
		return fmt.Sprint(
			"admitted ", b.Decision.Allowed, ", a holder ", b.Holder != nil, ", held ", b.Held, " ", balance.Held)
	}
	testrig.Equal(t, "the first", begin("k", 1), "admitted true, a holder false, held true 7")
	testrig.Equal(t, "a duplicate", begin("k", 2), "admitted true, a holder true, held false 7")
	testrig.Equal(t, "one over the limit", begin("other", 3), "admitted false, a holder false, held false 7")
	testrig.Equal(t, "the holder of its key", must(s.Claim(ctx, newClaim("other", 4))), nil)
}

// together sends the spends of some callers in one pipeline, and returns how each went.
func together(s *Store, callers ...string) (results []string) {
	calls := make([]*call, len(callers))
	for i, caller := range callers {
		calls[i] = s.reserveCall(store.Reservation{Spend: new(hourly(caller, 2))})
	}
	s.link.routes[0].Load().send(calls)
	for _, c := range calls {
		if c.err == nil {
			_, packed, _ := strings.Cut(c.text(), " ")
			d := decide(c.spend, unpackDoubles(packed), c.place)
			results = append(results, fmt.Sprint(d.Allowed, d.Remaining))
		} else {
			results = append(results, fmt.Sprint("wrong type ", strings.Contains(c.err.Error(), "WRONGTYPE")))
		}
	}
	return results
}

func TestCallersShareAScriptAndNotTheirFailures(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	damaged := hourly("damaged", 2)
	server.Do("set", s.windowKey(damaged.Counter, damaged.Limits[0]), "no list")
	got := together(s, "a", "damaged", "b", "a", "a")
	testrig.Equal(t, "the results", strings.Join(got, ", "), "true 1, wrong type true, true 1, true 0, false 0")
	testrig.Equal(t, "receipts", len(server.Client.Keys(t.Context(), "*:r:*").Val()), 1)
}

func TestStepsGoApartForAServerThatHasSlots(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t, "--cluster-enabled", "yes", "--cluster-port", testrig.Port(testrig.FreeAddr(t)))
	server.Do("cluster", "addslotsrange", 0, 16383)
	testrig.Eventually(t, "the cluster is up", func() bool {
		return strings.Contains(server.Do("cluster", "info").String(), "cluster_state:ok")
	})
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	s.crossSlot.Store(false) // as for a proxy that spreads only some commands over its servers
	testrig.Equal(t, "the results", strings.Join(together(s, "a", "b", "c"), ", "), "true 1, true 1, true 1")
	testrig.Equal(t, "steps go apart", s.crossSlot.Load(), true)
}

func TestWindowOutlastsItsLastAdmission(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	spend := limit.Spend{Limits: []limit.Limit{{Requests: 1000, Window: 400 * time.Millisecond}}, Cost: 1}
	key := s.windowKey(spend.Counter, spend.Limits[0])
	for i := range 60 {
		at := must(s.Spend(ctx, spend)).At
		ends := time.UnixMilli(must(server.Do("pexpiretime", key).Int64()))
		if ends.Before(at.Add(spend.Limits[0].Window)) {
			t.Fatalf("admission %d is forgotten after %s", i, ends.Sub(at))
		}
		if i%7 == 0 { // the first release writes a shorter entry, and an expiry for that alone
			entry := []float64{float64(at.UnixMicro()), 0, 0}
			must(binary.Decode([]byte(server.Client.LIndex(ctx, key, -1).Val()), binary.BigEndian, entry))
			server.Do("lset", key, -1, must(binary.Append(nil, binary.BigEndian, entry)))
			server.Do("pexpireat", key, at.UnixMilli()+401)
		}
		time.Sleep(5 * time.Millisecond)
	}
}

func TestSettlementsThatShareAScriptAreEachMadeOnce(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	terms := ledger.Terms{Quota: ledger.Quota{Amount: 50, Per: "day"}, Postpaid: true}
	testrig.AtOnce(200, func(i int) *testrig.Response {
		h := &ledger.Hold{
			Account: "acme", Token: ledger.Token{byte(i)}, Cost: 1, Terms: terms, Day: 20300101, Lease: time.Hour,
		}
		claim, charge := newClaim(fmt.Sprint(i), 1), ledger.Charge{Hold: h, Cost: 2}
		mustReserve(t, s, store.Reservation{Claim: claim, Hold: h})
		ending := idempotency.Settlement{Response: &idempotency.Response{Status: 200}, Charge: &charge}
		for _, err := range []error{s.Settle(ctx, claim, ending), s.Charge(ctx, charge)} {
			if err != nil {
				t.Error(err)
			}
		}
		return nil
	})
	balance, tallies, err := storetest.Usage(ctx, s, "acme", []ledger.Period{20300101})
	testrig.Must(t, err)
	testrig.Equal(t, "held, used and taken",
		fmt.Sprint(balance.Held, tallies[0].Used(), tallies[0].QuotaTaken-tallies[0].Quota), "0 400 0")
}

func TestClaimThatLacksItsReplicasStillHasItsLimitDecided(t *testing.T) {
	t.Parallel()
	server := testrig.StartRedis(t)
	server.Do("script", "load", reserveScript.source)
	opts := optionsFor(server.URL())
	opts.WaitReplicas = 1
	s := open(t, opts)
	defer s.Close()
	result := s.Reserve(t.Context(), store.Reservation{Spend: new(hourly("a", 5)), Claim: newClaim("k", 1)})
	testrig.Fails(t, result.ClaimErr, "fewer replicas")
	testrig.Equal(t, "decided, and remaining", fmt.Sprint(result.SpendErr == nil, result.Decision.Remaining), "true 4")
}

func TestRecordAndItsListingLastForTheTTL(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t)
	s := open(t, optionsFor(server.URL()))
	defer s.Close()
	hours := func(key string) int { return int(server.Client.PTTL(ctx, key).Val().Round(time.Hour).Hours()) }
	brief, long, longer := newClaim("brief", 1), newClaim("long", 1), newClaim("longer", 1)
	long.TTL, longer.TTL = 100*time.Hour, 100*time.Hour
	for _, c := range []*idempotency.Claim{brief, long, longer} {
		must(s.Claim(ctx, c))
		testrig.Equal(t, "hours for which the list lasts", hours(s.openKeys[c.ID.Shard()]), 2*int(c.TTL.Hours()))
	}
	longer.TTL *= 2
	for _, c := range []*idempotency.Claim{brief, long, longer} {
		testrig.Must(t, s.Settle(ctx, c, idempotency.Settlement{Response: &idempotency.Response{Status: 200}}))
		testrig.Equal(t, "hours for which the record lasts", hours(s.operationKey(c.ID)), int(c.TTL.Hours()))
	}
}
