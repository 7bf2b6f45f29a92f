package storetest

import (
	"fmt"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

// unit is the length of the bodies that these tests store, beside which the rest of a record is lost in the rounding.
const unit = 100_000

func claimOf(account, key string) *idempotency.Claim {
	c := newClaim(key)
	c.ID, c.Operation.Account, c.Operation.StartedAt = idempotency.NewID(account, key), account, time.Now().UnixMilli()
	return c
}

func storeBody(t *testing.T, s store.Store, c *idempotency.Claim, length int) {
	t.Helper()
	ending := idempotency.Settlement{Response: &idempotency.Response{Status: 201, Body: make([]byte, length)}}
	testrig.Must(t, s.Settle(t.Context(), win(t, s, c), ending))
}

// holders tells who holds a unit or more, and how many.
func holders(s store.Store) (all string) {
	for _, h := range s.Holdings().Ranking(time.Now()) {
		if h.Bytes >= unit {
			all += fmt.Sprintf("%s: %d; ", share.Name(h.Owner), h.Bytes/unit)
		}
	}
	return all
}

func testHoldings(t *testing.T, open Open) {
	ctx, s := t.Context(), open(new(outbox.Router))
	storeBody(t, s, claimOf("acme", "a"), 3*unit)
	shopper, stranger, brief := claimOf("acme", "b"), claimOf("", "c"), claimOf("brief", "d")
	shopper.Operation.Owner, stranger.Operation.Owner = share.OfPublishable("acme"), share.OfAddress("192.0.2.1")
	brief.TTL = 300 * time.Millisecond
	storeBody(t, s, shopper, 2*unit)
	storeBody(t, s, stranger, unit)
	storeBody(t, s, brief, 9*unit)
	imported := claimOf("imported", "e")
	for range 2 { // as when an import is resumed
		testrig.Must(t, s.RestoreOperations(ctx, []*backup.Operation{{
			ID: imported.ID, Token: imported.Token[:], ExpiresAt: time.Now().Add(time.Hour),
			Request:  imported.EncodedOperation(),
			Response: (&idempotency.Response{Status: 200, Body: make([]byte, 4*unit)}).Encode(),
		}}))
	}
	const want = "imported: 4; acme: 3; acme (publishable keys): 2; address 192.0.2.1: 1; "
	testrig.Eventually(t, "what has expired is not counted", func() bool { return holders(s) == want })
	closeStore(t, s)

	s = open(new(outbox.Router))
	testrig.Equal(t, "after a restart", holders(s), want)
	testrig.Must(t, s.BeginErasure(ctx, "acme", func() error { return nil }))
	testrig.Must(t, s.EraseRecords(ctx, "acme"))
	testrig.Equal(t, "after an erasure", s.Holdings().HeldBy("acme", time.Now()), 0)
	closeStore(t, s)

	s = open(new(outbox.Router))
	defer closeStore(t, s)
	testrig.Equal(t, "after both", holders(s), "imported: 4; address 192.0.2.1: 1; ")
}

func testDropResponses(t *testing.T, s store.Store) {
	ctx := t.Context()
	for i := range 12 {
		storeBody(t, s, claimOf("acme", fmt.Sprint(i)), unit)
	}
	storeBody(t, s, claimOf("acme", "no body"), 0)
	running := win(t, s, claimOf("acme", "running"))
	neighbour := claimOf("other", "kept")
	neighbour.ID[0] = running.ID[0]
	storeBody(t, s, neighbour, unit)

	dropped := ok(s.DropResponses(ctx, "acme"))
	testrig.Equal(t, "dropped", fmt.Sprint(dropped.Responses, dropped.Bytes/unit), "12 12")
	testrig.Equal(t, "dropped by a repeat", ok(s.DropResponses(ctx, "acme")).Responses, 0)
	testrig.Equal(t, "holders", holders(s), "other: 1; ")
	testrig.Equal(t, "its keys are still counted", s.Holdings().HeldBy("acme", time.Now()) > 0, true)

	left := ok(s.Claim(ctx, claimOf("acme", "0"))).Response
	testrig.Equal(t, "what is left", fmt.Sprint(left.Status, left.Omitted, len(left.Body)), "201 true 0")
	testrig.Equal(t, "one with no body is lost", ok(s.Claim(ctx, claimOf("acme", "no body"))).Response.Omitted, false)
	testrig.Equal(t, "the running one", ok(s.Claim(ctx, claimOf("acme", "running"))).State, idempotency.Running)
	neighbour.Token[0]++
	testrig.Equal(t, "the neighbour's body", len(ok(s.Claim(ctx, neighbour)).Response.Body), unit)
}
