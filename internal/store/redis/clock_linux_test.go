package redis

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	"github.com/caddy-tollgate/tollgate/internal/store/storetest"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func openWithClock(t *testing.T) (s *Store, setClock func(offset time.Duration)) {
	t.Helper()
	t.Parallel()
	server, setClock := testrig.StartRedisWithClock(t)
	s = open(t, optionsFor(server.URL()))
	t.Cleanup(func() { testrig.Must(t, s.Close()) })
	return s, setClock
}

func TestWindowKeepsItsLengthAndItsCountWhenTheClockStepsBack(t *testing.T) {
	s, setClock := openWithClock(t)
	spend := hourly("a", 3)
	spend.Limits[0].Window = time.Minute
	must(s.Spend(t.Context(), spend))
	setClock(20 * time.Second)
	must(s.Spend(t.Context(), spend))

	setClock(-time.Hour)
	testrig.Equal(t, "the third is allowed", must(s.Spend(t.Context(), spend)).Allowed, true)
	if d := must(s.Spend(t.Context(), spend)); d.Allowed || d.Reset > 40*time.Second {
		t.Fatalf("want a refusal for at most 40 s, got %+v", d)
	}
	setClock(-time.Hour + 41*time.Second)
	s.forgetRefusal(spend.Counter)
	testrig.Equal(t, "the first has left", must(s.Spend(t.Context(), spend)).Allowed, true)
	testrig.Equal(t, "the others have left", must(s.Spend(t.Context(), spend)).Allowed, false)
}

// leases is what a node holds for a minute, or for an hour.
type leases struct {
	claim *idempotency.Claim
	hold  *ledger.Hold
	slot  *limit.Slot
}

func newLeases(token byte, lease time.Duration) leases {
	l := leases{
		newClaim(string('a'+token), token),
		&ledger.Hold{Account: "acme", Token: ledger.Token{token}, Cost: 1, Day: ledger.DayOf(time.Now()), Lease: lease},
		&limit.Slot{Counter: hourly("a", 1).Counter, Token: [12]byte{token}, Capacity: 2, Lease: lease},
	}
	l.claim.Lease, l.claim.TTL = lease, 24*time.Hour
	return l
}

func TestLeasesKeepTheirLengthsWhenTheClockStepsBack(t *testing.T) {
	s, setClock := openWithClock(t)
	ctx := t.Context()
	must(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "g", Amount: 10}))
	short, long, next := newLeases(1, time.Minute), newLeases(2, time.Hour), newLeases(3, time.Minute)
	for _, l := range []leases{short, long} {
		mustReserve(t, s, store.Reservation{Claim: l.claim, Hold: l.hold})
		must(s.Occupy(ctx, l.slot))
	}
	must(s.Lead(ctx, "books", "dead", time.Minute))
	state := func() string {
		balance, _, err := storetest.Usage(ctx, s, "acme", nil)
		testrig.Must(t, err)
		isRunning := func(key string) bool { return must(s.Claim(ctx, newClaim(key, 9))).State == idempotency.Running }
		return fmt.Sprintf("running: %t %t, held: %d, a slot is free: %t, a relay can lead: %t",
			isRunning("b"), isRunning("c"),
			balance.Held, must(s.Occupy(ctx, next.slot)), must(s.Lead(ctx, "books", "live", time.Minute)))
	}

	setClock(-3 * time.Hour)
	testrig.Equal(t, "at once", state(), "running: true true, held: 2, a slot is free: false, a relay can lead: false")
	setClock(-3*time.Hour + 2*time.Minute)
	testrig.Equal(t, "later", state(), "running: false true, held: 1, a slot is free: true, a relay can lead: true")
	next.slot.Token[0]++
	testrig.Equal(t, "the long slot is free", must(s.Occupy(ctx, next.slot)), false)
}

func TestHoldThatIsRenewedAfterTheClockStepsBackIsKept(t *testing.T) {
	s, setClock := openWithClock(t)
	ctx, l := t.Context(), newLeases(1, time.Minute)
	must(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "g", Amount: 10}))
	mustReserve(t, s, store.Reservation{Hold: l.hold})
	setClock(-time.Hour)
	testrig.Must(t, s.RenewHold(ctx, l.hold))
	balance, _, err := storetest.Usage(ctx, s, "acme", nil)
	testrig.Must(t, err)
	testrig.Equal(t, "held", balance.Held, 1)
}

func TestHoldThatAnEarlierReleaseTakesAfterTheClockStepsBackIsKept(t *testing.T) {
	s, setClock := openWithClock(t)
	ctx, before := t.Context(), time.Now()
	must(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "g", Amount: 10}))
	setClock(-time.Hour)
	mustReserve(t, s, store.Reservation{Hold: newLeases(1, time.Minute).hold})
	// An earlier release leaves this as the last hold before the step has.
	leased := command(shard.Of("acme"), "hset", s.ledgerKeys("acme")[0], "leased", before.UnixMilli())
	testrig.Must(t, s.link.do(ctx, leased))
	balance, _, err := storetest.Usage(ctx, s, "acme", nil)
	testrig.Must(t, err)
	testrig.Equal(t, "held", balance.Held, 1)
}

func TestRunningRequestAndBlockOutliveAStepForward(t *testing.T) {
	s, setClock := openWithClock(t)
	ctx, l := t.Context(), newLeases(1, time.Minute)
	must(s.Grant(ctx, ledger.Grant{Account: "acme", ID: "g", Amount: 10}))
	mustReserve(t, s, store.Reservation{Claim: l.claim, Hold: l.hold})
	block := abuse.Block{
		Target: abuse.Target{Kind: abuse.Agent, Value: "bot"}, Until: time.Now().Add(time.Minute).UnixMilli(),
	}
	testrig.Must(t, s.WriteBlocks(ctx, []abuse.Block{block}))

	setClock(time.Hour)
	testrig.Equal(t, "state", must(s.Claim(ctx, newClaim("b", 9))).State, idempotency.Unknown)
	testrig.Must(t, s.Renew(ctx, l.claim))
	testrig.Equal(t, "state", must(s.Claim(ctx, newClaim("b", 9))).State, idempotency.Running)
	blocks, _, err := s.ReadBlocks(ctx, 0, 10)
	testrig.Must(t, err)
	testrig.Equal(t, "blocks", len(blocks), 1)
}

func TestHealthTellsOfAStepOfTheClock(t *testing.T) {
	s, setClock := openWithClock(t)
	warnings := func() string { return strings.Join(s.Health(t.Context()).Warnings, "\n") }
	testrig.Lacks(t, warnings(), "clock")
	setClock(time.Hour)
	testrig.Contains(t, warnings(), "stepped forward by")
	setClock(0)
	testrig.Contains(t, warnings(), "stepped back by")
}

func TestExportIsWholeOrFailsWhenTheClockStepsBack(t *testing.T) {
	s, setClock := openWithClock(t)
	ctx, claim := t.Context(), newClaim("k", 1)
	must(s.Claim(ctx, claim))
	testrig.Must(t, s.Settle(ctx, claim, idempotency.Settlement{Response: &idempotency.Response{Status: 201}}))

	setClock(-time.Hour)
	responses := 0
	testrig.Must(t, s.Export(ctx, func(item backup.Item) error {
		if item.Operation != nil && len(item.Operation.Response) > 0 {
			responses++
		}
		return nil
	}))
	testrig.Equal(t, "responses", responses, 1)

	testrig.Fails(t, s.Export(ctx, func(backup.Item) error {
		setClock(-2 * time.Hour)
		return nil
	}), "clock of Redis stepped")
}

func TestLimitOnCostMovesBackWithTheClock(t *testing.T) {
	s, setClock := openWithClock(t)
	terms := ledger.Terms{Postpaid: true, CostLimits: &[]ledger.CostLimit{{Amount: 5, Window: time.Minute}}}
	hold := func() *ledger.Hold { return &ledger.Hold{Account: "acme", Cost: 5, Terms: terms, Day: 20300101} }
	testrig.Must(t, s.Charge(t.Context(), ledger.Charge{Hold: hold(), Cost: 5}))
	setClock(-time.Hour)
	refused := mustReserve(t, s, store.Reservation{Hold: hold()})
	testrig.Equal(t, "held, and the wait", fmt.Sprint(refused.Held, refused.Before[0].Wait), "false 1m0s")
	setClock(-time.Hour + time.Minute + time.Second)
	testrig.Equal(t, "held a minute later", mustReserve(t, s, store.Reservation{Hold: hold()}).Held, true)
}
