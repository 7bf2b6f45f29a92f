package signin

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// memoryStore is a Store and an account.Lookup, with one account and at most one session of the API.
type memoryStore struct {
	records map[string]Record
	account account.Account
	session *auth.StoredSession
	// updates counts the transactions.
	updates int
}

func (s *memoryStore) CreateSignIn(_ context.Context, id string, r Record) error {
	s.records[id] = r
	return nil
}

func (s *memoryStore) SignIn(_ context.Context, id string) (Record, error) {
	if r, ok := s.records[id]; ok {
		return r, nil
	}
	return Record{}, storeerr.ErrNotFound
}

func (s *memoryStore) UpdateSignIn(ctx context.Context, id string, change func(*Record) error) error {
	s.updates++
	r, err := s.SignIn(ctx, id)
	if err != nil {
		return err
	}
	if err := change(&r); err != nil {
		return err
	}
	s.records[id] = r
	return nil
}

func (s *memoryStore) DeleteSignIn(_ context.Context, id string) error {
	delete(s.records, id)
	return nil
}

func (s *memoryStore) SessionByID(context.Context, string) (auth.StoredSession, error) {
	if s.session == nil {
		return auth.StoredSession{}, storeerr.ErrNotFound
	}
	return *s.session, nil
}

func (s *memoryStore) AccountByID(context.Context, string) (*account.Account, error) {
	return new(s.account), nil
}

// newLink returns a link to the portal, made by a session that lasts a day.
func newLink(t *testing.T) (*memoryStore, Token) {
	t.Helper()
	store := &memoryStore{
		records: make(map[string]Record),
		account: account.Account{ID: "acme", Deactivations: 1},
		session: &auth.StoredSession{ExpiresAt: time.Now().Add(24 * time.Hour)},
	}
	r := Record{Site: Portal, IsLink: true, SessionID: "ses_1"}
	r.Bind(&store.account)
	link, err := Create(t.Context(), store, &r)
	rig.Must(t, err)
	return store, link
}

func signIn(t *testing.T) (*memoryStore, *Session) {
	t.Helper()
	store, link := newLink(t)
	cookie, err := Redeem(t.Context(), store, Portal, link)
	rig.Must(t, err)
	session, err := Open(t.Context(), store, store, Portal, cookie)
	rig.Must(t, err)
	return store, session
}

func TestSpentLinkOpensNoTransaction(t *testing.T) {
	store, link := newLink(t)
	_, err := Redeem(t.Context(), store, Portal, link)
	rig.Must(t, err)
	_, err = Redeem(t.Context(), store, Portal, link)
	rig.Equal(t, "the second use", err, ErrInvalid)
	rig.Equal(t, "transactions", store.updates, 1)
}

func TestLinkWorksForFifteenMinutes(t *testing.T) {
	for after, want := range map[time.Duration]error{15*time.Minute - time.Second: nil, 15 * time.Minute: ErrInvalid} {
		synctest.Test(t, func(t *testing.T) {
			store, link := newLink(t)
			time.Sleep(after)
			_, err := Redeem(t.Context(), store, Portal, link)
			rig.Equal(t, fmt.Sprint("after ", after), err, want)
		})
	}
}

func TestTokenWorksOnlyWholeAndForWhatItWasMade(t *testing.T) {
	store, link := newLink(t)
	refused := func(what string, site Site, token Token) {
		t.Helper()
		_, err := Redeem(t.Context(), store, site, token)
		rig.Equal(t, "redeeming "+what, err, ErrInvalid)
	}
	refused("nothing", Portal, "")
	refused("a link that is cut short", Portal, link[:len(link)-1])
	refused("another secret", Portal, link[:idLength+1]+Token(strings.Repeat("A", secretLength)))
	refused("an unknown ID", Portal, Token(strings.Repeat("A", idLength))+link[idLength:])
	refused("a portal's link at the console", Console, link)
	_, err := Open(t.Context(), store, store, Portal, link)
	rig.Equal(t, "a link as a cookie", err, ErrInvalid)

	cookie, err := Redeem(t.Context(), store, Portal, link)
	rig.Must(t, err)
	refused("a cookie", Portal, cookie)
	_, err = Open(t.Context(), store, store, Portal, link)
	rig.Equal(t, "a spent link as a cookie", err, ErrInvalid)
	_, err = Open(t.Context(), store, store, Console, cookie)
	rig.Equal(t, "a portal's cookie at the console", err, ErrInvalid)
}

func TestSignInEndsWithWhatItRestsOn(t *testing.T) {
	for name, tc := range map[string]struct {
		change func(*memoryStore)
		want   error
	}{
		"almost twelve hours pass":      {func(*memoryStore) { time.Sleep(12*time.Hour - time.Second) }, nil},
		"twelve hours pass":             {func(*memoryStore) { time.Sleep(12 * time.Hour) }, ErrInvalid},
		"the account is inactive":       {func(s *memoryStore) { s.account.Inactive = true }, ErrInvalid},
		"the account was inactive":      {func(s *memoryStore) { s.account.Deactivations++ }, ErrInvalid},
		"the account's cache is behind": {func(s *memoryStore) { s.account.Deactivations-- }, nil},
		"the account was erased":        {func(s *memoryStore) { s.account.Generation.At++ }, ErrInvalid},
		"the session is deleted":        {func(s *memoryStore) { s.session = nil }, ErrInvalid},
		"the session expires":           {func(s *memoryStore) { s.session.ExpiresAt = time.Now() }, ErrInvalid},
	} {
		synctest.Test(t, func(t *testing.T) {
			store, session := signIn(t)
			tc.change(store)
			_, err := Open(t.Context(), store, store, Portal, session.token)
			rig.Equal(t, name, err, tc.want)
		})
	}
}

func TestSigningOutEndsTheCookieAndItsForms(t *testing.T) {
	store, session := signIn(t)
	rig.Must(t, session.End(t.Context()))
	_, err := Open(t.Context(), store, store, Portal, session.token)
	rig.Equal(t, "the cookie", err, ErrInvalid)
	rig.Equal(t, "a form", session.SpendForm(t.Context(), session.NewForm()), ErrInvalid)
}

func TestFormIsAcceptedOnceAndOnlyFromItsSignIn(t *testing.T) {
	ctx := t.Context()
	store, session := signIn(t)
	_, other := signIn(t)
	rig.Equal(t, "no form", session.SpendForm(ctx, ""), ErrFormStale)
	rig.Equal(t, "another sign-in's form", session.SpendForm(ctx, other.NewForm()), ErrFormStale)

	first, unsent := session.NewForm(), session.NewForm()
	rig.Must(t, session.SpendForm(ctx, first))
	for range maxForms - 1 {
		rig.Must(t, session.SpendForm(ctx, session.NewForm()))
		rig.Equal(t, "a form that is remembered", session.SpendForm(ctx, first), ErrFormSent)
	}
	rig.Must(t, session.SpendForm(ctx, session.NewForm()))
	rig.Equal(t, "a form that is forgotten", session.SpendForm(ctx, first), ErrFormStale)
	rig.Equal(t, "an unsent form that is as old", session.SpendForm(ctx, unsent), ErrFormStale)
	rig.Equal(t, "forms that are stored", len(store.records[session.token.id()].Forms), maxForms)
}
