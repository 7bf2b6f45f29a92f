package storetest

import (
	"crypto/rand"
	"fmt"
	"reflect"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func newClaim(key string) *idempotency.Claim {
	c := &idempotency.Claim{
		ID:    idempotency.NewID("", key),
		Lease: time.Minute,
		TTL:   time.Hour,
		Operation: idempotency.Operation{
			Fingerprint: idempotency.Request{Method: "POST", URI: "/" + key}.Fingerprint(),
			Account:     "acme", Key: key, Method: "POST", Path: "/\xff", RequestID: "r", StartedAt: 1,
		},
	}
	rand.Read(c.Token[:])
	return c
}

func claimed(t *testing.T, s store.Store, key string) *idempotency.Claim {
	t.Helper()
	return win(t, s, newClaim(key))
}

func win(t *testing.T, s store.Store, c *idempotency.Claim) *idempotency.Claim {
	t.Helper()
	if rec := ok(s.Claim(t.Context(), c)); rec != nil {
		t.Fatalf("the key is held by %+v", rec)
	}
	return c
}

// stateOf returns what another attempt finds, where zero is a free key.
func stateOf(t *testing.T, s store.Store, key string) idempotency.State {
	t.Helper()
	probe := newClaim(key)
	if rec := ok(s.Claim(t.Context(), probe)); rec != nil {
		return rec.State
	}
	testrig.Must(t, s.Release(t.Context(), probe))
	return 0
}

func sampleResponse() *idempotency.Response {
	body := make([]byte, 200_000)
	for i := range body {
		body[i] = byte(i)
	}
	return &idempotency.Response{
		Status: 201,
		Header: []idempotency.Field{
			{Name: "X-Latin-1", Values: []string{"caf\xe9", ""}},
			{Name: "Server", Replace: true},
		},
		Body:    body,
		Trailer: []idempotency.Field{{Name: "X-Sum", Replace: true, Values: []string{"1"}}},
	}
}

func wantResponse(t *testing.T, rec *idempotency.Record, want *idempotency.Response) {
	t.Helper()
	if rec == nil || rec.State != idempotency.Done || !reflect.DeepEqual(rec.Response, want) {
		t.Fatalf("the record does not hold the response: %.300v", rec)
	}
}

func testOneClaimWins(t *testing.T, s store.Store) {
	var winners atomic.Int64
	var wg sync.WaitGroup
	for range 50 {
		wg.Go(func() {
			if ok(s.Claim(t.Context(), newClaim("k"))) == nil {
				winners.Add(1)
			}
		})
	}
	wg.Wait()
	testrig.Equal(t, "winners", winners.Load(), 1)
}

func testSettle(t *testing.T, s store.Store) {
	ctx, c := t.Context(), claimed(t, s, "k")
	win(t, s, c) // each call may be repeated
	testrig.Must(t, s.Settle(ctx, c, idempotency.Settlement{Response: sampleResponse()}))
	testrig.Must(t, s.Settle(ctx, c, idempotency.Settlement{Response: sampleResponse()}))

	// Nothing that its owner could send late undoes it.
	testrig.Must(t, s.Settle(ctx, c, idempotency.Settlement{}))
	testrig.Must(t, s.Release(ctx, c))
	wantError(t, s.Renew(ctx, c), idempotency.ErrNotOwner)
	wantError(t, s.ForgetOperation(ctx, c.ID), idempotency.ErrOutcomeKnown)

	rec := ok(s.Claim(ctx, newClaim("k")))
	wantResponse(t, rec, sampleResponse())
	testrig.Equal(t, "operation", rec.Operation, c.Operation)
}

func testOwnership(t *testing.T, s store.Store) {
	ctx, owner, other := t.Context(), claimed(t, s, "k"), newClaim("k")
	other.Replaces = owner.Token
	testrig.Equal(t, "state", ok(s.Claim(ctx, other)).State, idempotency.Running)
	testrig.Must(t, s.Release(ctx, other))
	wantError(t, s.Renew(ctx, other), idempotency.ErrNotOwner)
	wantError(t, s.Settle(ctx, other, idempotency.Settlement{Response: sampleResponse()}), idempotency.ErrNotOwner)
	wantError(t, s.ForgetOperation(ctx, owner.ID), idempotency.ErrOutcomeKnown)
	testrig.Equal(t, "state", stateOf(t, s, "k"), idempotency.Running)

	testrig.Must(t, s.Release(ctx, owner))
	testrig.Equal(t, "state", stateOf(t, s, "k"), 0)
}

func lapsed(t *testing.T, s store.Store, key string) *idempotency.Claim {
	t.Helper()
	c := newClaim(key)
	c.Lease = 20 * time.Millisecond
	win(t, s, c)
	testrig.Eventually(t, "the lease lapses", func() bool { return stateOf(t, s, key) == idempotency.Unknown })
	c.Lease = time.Minute
	return c
}

func testLapse(t *testing.T, s store.Store) {
	ctx := t.Context()
	testrig.Must(t, s.Renew(ctx, lapsed(t, s, "renewed")))
	testrig.Equal(t, "renewed", stateOf(t, s, "renewed"), idempotency.Running)
	testrig.Must(t, s.Settle(ctx, lapsed(t, s, "settled"), idempotency.Settlement{Response: sampleResponse()}))
	testrig.Equal(t, "settled", stateOf(t, s, "settled"), idempotency.Done)
	testrig.Must(t, s.Release(ctx, lapsed(t, s, "released")))
	testrig.Equal(t, "released", stateOf(t, s, "released"), 0)

	first, second, third := lapsed(t, s, "taken"), newClaim("taken"), newClaim("taken")
	second.Replaces, third.Replaces = first.Token, first.Token
	win(t, s, second)
	testrig.Equal(t, "a second takeover finds", ok(s.Claim(ctx, third)).Token, second.Token)
	wantError(t, s.Settle(ctx, first, idempotency.Settlement{Response: sampleResponse()}), idempotency.ErrNotOwner)

	forgotten := lapsed(t, s, "forgotten")
	testrig.Must(t, s.ForgetOperation(ctx, forgotten.ID))
	testrig.Must(t, s.Settle(ctx, forgotten, idempotency.Settlement{Response: sampleResponse()}))
	testrig.Equal(t, "settled after all", stateOf(t, s, "forgotten"), idempotency.Done)
}

func testUnknown(t *testing.T, s store.Store) {
	ctx := t.Context()
	claimed(t, s, "running")
	testrig.Must(t, s.Settle(ctx, claimed(t, s, "done"), idempotency.Settlement{Response: sampleResponse()}))
	want := map[idempotency.ID]string{lapsed(t, s, "lapsed").ID: "lapsed"}
	for i := range 12 {
		c := newClaim(fmt.Sprint("reset ", i))
		c.ID[0] = byte(i / 5) // several to a shard
		testrig.Must(t, s.Settle(ctx, win(t, s, c), idempotency.Settlement{}))
		want[c.ID] = c.Operation.Key
	}

	got := make(map[idempotency.ID]string)
	for after := (idempotency.ID{}); ; {
		page := ok(s.UnknownOperations(ctx, after, 3))
		for _, rec := range page {
			got[rec.ID], after = got[rec.ID]+rec.Operation.Key, rec.ID
		}
		if len(page) < 3 {
			break
		}
	}
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("listed %v, want %v", got, want)
	}
	for id := range want {
		testrig.Must(t, s.ForgetOperation(ctx, id))
		wantError(t, s.ForgetOperation(ctx, id), idempotency.ErrNoOperation)
	}
	testrig.Equal(t, "still listed", len(ok(s.UnknownOperations(ctx, idempotency.ID{}, 100))), 0)
	testrig.Equal(t, "state", stateOf(t, s, "lapsed"), 0)
}

func testExpiry(t *testing.T, s store.Store) {
	ctx := t.Context()
	short := func(key string) *idempotency.Claim {
		c := newClaim(key)
		c.TTL = 50 * time.Millisecond
		return win(t, s, c)
	}
	short("running")
	testrig.Must(t, s.Settle(ctx, short("done"), idempotency.Settlement{Response: sampleResponse()}))
	testrig.Must(t, s.Settle(ctx, short("unknown"), idempotency.Settlement{}))
	testrig.Eventually(t, "both expire", func() bool {
		return stateOf(t, s, "done") == 0 && stateOf(t, s, "unknown") == 0
	})
	testrig.Equal(t, "a running operation, past its TTL", stateOf(t, s, "running"), idempotency.Running)
	testrig.Equal(t, "listed", len(ok(s.UnknownOperations(ctx, idempotency.ID{}, 100))), 0)

	testrig.Must(t, s.Settle(ctx, claimed(t, s, "done"), idempotency.Settlement{Response: sampleResponse()}))
	wantResponse(t, ok(s.Claim(ctx, newClaim("done"))), sampleResponse())
}
