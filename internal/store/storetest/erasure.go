package storetest

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func always() error { return nil }

func testErasureAfterItsCheck(t *testing.T, s store.Store) {
	ctx, checks := t.Context(), 0
	testrig.Must(t, s.BeginErasure(ctx, "acme", func() error {
		checks++
		if checks <= 2 {
			ok(s.Grant(ctx, ledger.Grant{Account: "acme", ID: fmt.Sprint(checks), Amount: 1}))
		}
		return nil
	}))
	testrig.Equal(t, "checks, the first two of which a grant outdates", checks, 3)
}

// interrupted is a store on which something happens between a request's two lookups.
type interrupted struct {
	auth.Lookup
	between func()
}

func (s interrupted) AccountByID(ctx context.Context, id string) (*account.Account, error) {
	s.between()
	return s.Lookup.AccountByID(ctx, id)
}

func testErasureBetweenLookups(t *testing.T, s store.Store) {
	ctx, key := t.Context(), (&auth.Key{Account: "acme"}).WithDefaults()
	secret := key.Mint(time.Now())
	testrig.Must(t, s.CreateKey(ctx, *key))
	_, err := auth.Keyring{}.Authenticate(ctx, interrupted{s, func() {
		testrig.Must(t, s.BeginErasure(ctx, "acme", always))
		testrig.Must(t, s.FinishErasure(ctx, "acme"))
	}}, secret, time.Now())
	wantError(t, err, problem.KeyInvalid)
}

func testErasure(t *testing.T, s store.Store) {
	ctx, unchanged := t.Context(), func(*account.Account) error { return nil }
	grant := func(id string, life erasure.AccountGeneration) error {
		_, err := s.Grant(ctx, ledger.Grant{Account: "acme", Generation: life, ID: id, Amount: 10})
		return err
	}
	finish := func() {
		testrig.Must(t, s.EraseRecords(ctx, "acme"))
		testrig.Must(t, s.FinishErasure(ctx, "acme"))
	}
	first := ok(s.AccountByID(ctx, "acme")).Generation
	running, late := newHold(1, ledger.Terms{}), newHold(1, ledger.Terms{Postpaid: true})
	running.Generation, late.Generation = first, first
	testrig.Must(t, grant("a", first))
	testrig.Equal(t, "held", holds(t, s, running), true)

	testrig.Must(t, s.BeginErasure(ctx, "acme", always))
	testrig.Equal(t, "it is inactive, and listed",
		ok(s.AccountByID(ctx, "acme")).Inactive && len(ok(s.Erasures(ctx))) == 1, true)
	_, err := s.UpdateAccount(ctx, "acme", unchanged)
	wantError(t, err, erasure.ErrPending)
	finish()
	wantError(t, grant("b", first), erasure.ErrPending)
	testrig.Fails(t, s.Reserve(ctx, store.Reservation{Hold: late}).HoldErr, "account_inactive")
	testrig.Must(t, s.Charge(ctx, ledger.Charge{Hold: running, Cost: 1}))
	testrig.Equal(t, "something is left", ok(s.HasLedger(ctx, "acme")) || len(ok(s.Erasures(ctx))) > 0, false)

	ok(s.UpdateAccount(ctx, "acme", unchanged))
	testrig.Must(t, grant("a", ok(s.AccountByID(ctx, "acme")).Generation))
	finish() // as a slow node would
	ok(s.Account(ctx, "acme"))
	wantUsage(t, s, lastDay, ledger.Balance{Credits: 10}, ledger.Tally{})
}

func testExpiryOfRecords(t *testing.T, s store.Store) {
	ctx, now := t.Context(), time.Now()
	expire := s.(interface {
		ExpireRecords(context.Context, time.Time) error
	}).ExpireRecords
	for _, age := range []time.Duration{0, audit.DefaultRetention - time.Hour} {
		entry := &audit.Entry{ID: audit.NewID(), Time: now.Add(-age), Account: "other"}
		testrig.Must(t, s.RecordAudit(audit.With(ctx, entry)))
	}
	testrig.Must(t, s.BeginErasure(ctx, "acme", always))
	testrig.Must(t, s.FinishErasure(ctx, "acme"))
	testrig.Must(t, s.BeginErasure(ctx, "unfinished", always))
	for after, entries := range []int{2, 1} {
		testrig.Must(t, expire(ctx, now.Add(time.Duration(after)*(erasure.KeepTombstoneFor+time.Hour))))
		for _, account := range []string{"", "other"} {
			page, _, err := s.Audit(ctx, account, "", 10)
			testrig.Must(t, err)
			testrig.Equal(t, "entries", len(page), entries)
		}
		testrig.Equal(t, "the tombstone has gone", ok(s.AccountByID(ctx, "acme")).Generation.At == 0, after == 1)
	}
	testrig.Equal(t, "the tombstone of an unfinished erasure stays",
		ok(s.AccountByID(ctx, "unfinished")).Generation.Pending, true)
}

func testRefusalDuringAnErasure(t *testing.T, s store.Store) {
	ctx := t.Context()
	testrig.Must(t, s.BeginErasure(ctx, "acme", always))
	began := time.UnixMilli(ok(s.AccountByID(ctx, "acme")).Generation.At)
	time.Sleep(10 * time.Millisecond)
	testrig.Must(t, s.FinishErasure(ctx, "acme"))
	// A node may hear of an erasure 3 s late. That counts from its end.
	late, later := began.Add(3*time.Second+time.Millisecond), time.Now().Add(time.Minute)
	testrig.Must(t, s.SaveRefusals(ctx, []refusal.Record{
		{Account: "acme", RequestID: "old", Time: late},
		{Account: "acme", RequestID: "new", Time: later},
	}))
	testrig.Equal(t, "refusals", len(ok(s.ListRefusals(ctx, "acme"))), 1)
}
