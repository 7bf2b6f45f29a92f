package storetest

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func newKey(t *testing.T, s store.Store, account string) auth.Key {
	t.Helper()
	k := auth.Key{
		Account: account, Type: auth.Secret, Environment: auth.Live, Scopes: auth.Scopes{"a", "b:c"},
		Limits: []limit.Limit{{Requests: limit.MaxRequests, Window: time.Hour}},
	}
	k.Mint(time.Now().UTC().Truncate(time.Second))
	testrig.Must(t, s.CreateKey(t.Context(), k))
	return k
}

// all reads every page of a list, two items at a time.
func all[T any](t *testing.T, page func(cursor string, n int) ([]T, string, error)) (items []T) {
	t.Helper()
	for cursor := ""; ; {
		some, next, err := page(cursor, 2)
		testrig.Must(t, err)
		items = append(items, some...)
		cursor = next
		if next == "" {
			return items
		}
	}
}

func testAccounts(t *testing.T, s store.Store) {
	ctx := t.Context()
	_, err := s.Account(ctx, "acme")
	wantError(t, err, storeerr.ErrNotFound)

	ids := []string{"*", "a", "a b", "a:{00}:b", "acme", "acme2", "{env.HOME}", "Ünï/cödé", strings.Repeat("é", 127)}
	for _, id := range ids {
		ok(s.UpdateAccount(ctx, id, func(a *account.Account) error { a.Name = "of " + id; return nil }))
	}
	refusal := errors.New("refused")
	_, err = s.UpdateAccount(ctx, "acme", func(a *account.Account) error { a.Name = "lost"; return refusal })
	wantError(t, err, refusal)

	listed := all(t, func(cursor string, n int) ([]account.Account, string, error) {
		return s.Accounts(ctx, cursor, n)
	})
	testrig.Equal(t, "accounts", len(listed), len(ids))
	for i, a := range listed {
		if a.ID != ids[i] || a.Name != "of "+a.ID || a.CreatedAt.IsZero() {
			t.Errorf("account %d is %+v, want %q", i, a, ids[i])
		}
	}
}

func testConcurrentUpdates(t *testing.T, s store.Store) {
	var wg sync.WaitGroup
	for range 40 {
		wg.Go(func() {
			ok(s.UpdateAccount(t.Context(), "acme", func(a *account.Account) error { a.Name += "x"; return nil }))
		})
	}
	wg.Wait()
	testrig.Equal(t, "updates kept", len(ok(s.Account(t.Context(), "acme")).Name), 40)
}

func testKeys(t *testing.T, s store.Store) {
	ctx := t.Context()
	var made []auth.Key
	for _, account := range []string{"acme", "acme", "acme", "acme2", "ac"} {
		made = append(made, newKey(t, s, account))
	}
	for _, k := range made {
		byHash, byID := ok(s.KeyByHash(ctx, k.Hash)), ok(s.Key(ctx, k.ID))
		if !reflect.DeepEqual(*byHash, k) || !reflect.DeepEqual(byID, k) {
			t.Errorf("stored %+v, read %+v and %+v", k, *byHash, byID)
		}
		ok(s.Account(ctx, k.Account))
	}
	for account, want := range map[string]int{"": 5, "acme": 3, "ac": 1, "a": 0} {
		listed := all(t, func(cursor string, n int) ([]auth.Key, string, error) {
			return s.Keys(ctx, account, cursor, n)
		})
		testrig.Equal(t, fmt.Sprintf("keys of %q", account), len(listed), want)
	}
	_, err := s.KeyByHash(ctx, auth.HashOf("unknown"))
	wantError(t, err, storeerr.ErrNotFound)
	_, err = s.UpdateKey(ctx, "key_unknown", func(*auth.Key) error { return nil })
	wantError(t, err, storeerr.ErrNotFound)
}

func testCacheFollowsChanges(t *testing.T, s store.Store) {
	ctx := t.Context()
	testrig.Equal(t, "an account with no record is inactive", ok(s.AccountByID(ctx, "new")).Inactive, false)
	ok(s.UpdateAccount(ctx, "new", func(a *account.Account) error { a.Inactive = true; return nil }))
	testrig.Equal(t, "inactive", ok(s.AccountByID(ctx, "new")).Inactive, true)

	// Readers race with each change, and must not put what they read back in the cache.
	k := newKey(t, s, "acme")
	for i := range 30 {
		var readers sync.WaitGroup
		for range 4 {
			readers.Go(func() { ok(s.KeyByHash(ctx, k.Hash)) })
		}
		name := fmt.Sprint("name ", i)
		ok(s.UpdateKey(ctx, k.ID, func(k *auth.Key) error { k.Name = name; return nil }))
		readers.Wait()
		testrig.Equal(t, "name", ok(s.KeyByHash(ctx, k.Hash)).Name, name)
	}
}

func testRotation(t *testing.T, s store.Store) {
	ctx, old := t.Context(), newKey(t, s, "acme")
	successor, secret, err := s.RotateKey(ctx, old.ID, auth.Rotation{Overlap: time.Hour})
	testrig.Must(t, err)
	if got := ok(s.KeyByHash(ctx, auth.HashOf(secret))); got.ID != successor.ID || got.ID == old.ID ||
		!slices.Equal(got.Scopes, old.Scopes) || !got.ExpiresAt.IsZero() {
		t.Errorf("the successor is %+v", got)
	}
	if got := ok(s.KeyByHash(ctx, old.Hash)); got.Expired(time.Now()) || !got.Expired(time.Now().Add(time.Hour)) {
		t.Errorf("the old key expires at %s", got.ExpiresAt)
	}
	ok(s.UpdateKey(ctx, old.ID, func(k *auth.Key) error { k.RevokedAt = time.Now(); return nil }))
	_, _, err = s.RotateKey(ctx, old.ID, auth.Rotation{Overlap: time.Hour})
	wantError(t, err, auth.ErrKeyUnusable)
}

func testInvoices(t *testing.T, s store.Store) {
	ctx, now := t.Context(), time.Now()
	put := func(id string, status billing.Status, daysAgo int) {
		ok(s.UpdateInvoice(ctx, "acme", id, func(inv *billing.Invoice) error {
			inv.Status, inv.DueAt = status, now.AddDate(0, 0, -daysAgo)
			return nil
		}))
	}
	overdue := func() string {
		if debt, owes := ok(s.AccountByID(ctx, "acme")).OverdueBy(7*24*time.Hour, now, nil); owes {
			return debt.Invoice.ID
		}
		return ""
	}
	put("recent", billing.Open, 6)
	testrig.Equal(t, "overdue", overdue(), "")
	put("late", billing.Open, 8)
	put("written off", billing.Uncollectible, 30)
	testrig.Equal(t, "overdue", overdue(), "written off")
	put("written off", billing.Void, 30)
	testrig.Equal(t, "overdue", overdue(), "late")
	put("late", billing.Paid, 8)
	testrig.Equal(t, "overdue", overdue(), "")

	listed := all(t, func(cursor string, n int) ([]billing.Invoice, string, error) {
		return s.Invoices(ctx, "acme", cursor, n)
	})
	testrig.Equal(t, "invoices", len(listed), 3)
}

func testSessions(t *testing.T, s store.Store) {
	ctx, now := t.Context(), time.Now()
	var made []auth.StoredSession
	for hours := range 3 {
		session := auth.StoredSession{
			Person:    auth.Person{Account: "acme", Subject: "u"},
			ExpiresAt: now.Add(time.Duration(1+2*hours) * time.Hour),
		}
		session.Mint()
		testrig.Must(t, s.CreateSession(ctx, session))
		testrig.Equal(t, "subject", ok(s.SessionByHash(ctx, session.Hash)).Subject, "u")
		made = append(made, session)
	}
	testrig.Must(t, s.DeleteSession(ctx, auth.SessionID(made[1].Hash)))
	wantError(t, s.DeleteSession(ctx, auth.SessionID(made[1].Hash)), storeerr.ErrNotFound)
	s.(interface {
		DeleteExpired(context.Context, time.Time)
	}).DeleteExpired(ctx, now.Add(4*time.Hour))
	for i, want := range []error{storeerr.ErrNotFound, storeerr.ErrNotFound, nil} {
		_, err := s.SessionByHash(ctx, made[i].Hash)
		wantError(t, err, want)
	}
}

func testSignIns(t *testing.T, s store.Store) {
	ctx := t.Context()
	link := ok(signin.Create(ctx, s, &signin.Record{Site: signin.Console, IsLink: true}))
	redeemed := make(chan signin.Token, 8)
	var wg sync.WaitGroup
	for range cap(redeemed) {
		wg.Go(func() {
			if cookie, err := signin.Redeem(ctx, s, signin.Console, link); err == nil {
				redeemed <- cookie
			}
		})
	}
	wg.Wait()
	testrig.Equal(t, "cookies", len(redeemed), 1)
	cookie := <-redeemed
	session := ok(signin.Open(ctx, s, s, signin.Console, cookie))
	form := session.NewForm()
	testrig.Must(t, session.SpendForm(ctx, form))
	wantError(t, session.SpendForm(ctx, form), signin.ErrFormSent)
	testrig.Must(t, s.(interface {
		ExpireRecords(context.Context, time.Time) error
	}).ExpireRecords(ctx, time.Now().Add(signin.CookieLife+time.Minute)))
	_, err := signin.Open(ctx, s, s, signin.Console, cookie)
	wantError(t, err, signin.ErrInvalid)
}

func testReopen(t *testing.T, open Open) {
	ctx, s := t.Context(), open(new(outbox.Router))
	k, usedAt := newKey(t, s, "acme"), time.Now()
	s.NoteKeyUse(&k, usedAt)
	spend := spendOf("caller", 1, limit.Limit{Requests: 1, Window: time.Hour})
	testrig.Equal(t, "allowed", ok(s.Spend(ctx, spend)).Allowed, true)
	c := claimed(t, s, "paid")
	testrig.Must(t, s.Settle(ctx, c, idempotency.Settlement{Response: sampleResponse()}))
	closeStore(t, s)

	s = open(new(outbox.Router))
	defer closeStore(t, s)
	testrig.Equal(t, "key", ok(s.KeyByHash(ctx, k.Hash)).ID, k.ID)
	testrig.Equal(t, "last use", ok(s.KeysLastUsed(ctx, []auth.Key{k}))[0].Unix(), usedAt.Truncate(time.Minute).Unix())
	testrig.Equal(t, "allowed", ok(s.Spend(ctx, spend)).Allowed, false)
	wantResponse(t, ok(s.Claim(ctx, newClaim("paid"))), sampleResponse())
}
