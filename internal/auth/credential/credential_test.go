package credential

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/token"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// oneAccount is a Store with one account, and a key and a session of that account.
type oneAccount struct {
	account account.Account
	key     auth.Key
	session auth.StoredSession
}

func (s *oneAccount) AccountByID(context.Context, string) (*account.Account, error) {
	return new(s.account), nil
}

func (s *oneAccount) KeyByHash(_ context.Context, h auth.Hash) (*auth.Key, error) {
	if h != s.key.Hash {
		return nil, storeerr.ErrNotFound
	}
	return new(s.key), nil
}

func (*oneAccount) NoteKeyUse(*auth.Key, time.Time) {}

func (s *oneAccount) SessionByHash(_ context.Context, h auth.Hash) (*auth.StoredSession, error) {
	if h != s.session.Hash {
		return nil, storeerr.ErrNotFound
	}
	return new(s.session), nil
}

// gate is a reader and a store, with a credential of each type that lasts an hour.
type gate struct {
	*Reader
	store  *oneAccount
	tokens map[auth.Type]string
}

func newGate(t *testing.T) *gate {
	t.Helper()
	const secret, importedKey = "0123456789abcdef0123456789abcdef", "shaped.like.jwt"
	end := time.Now().Add(time.Hour)
	g := &gate{Reader: newReader(t), store: &oneAccount{
		key:     auth.Key{Hash: auth.HashOf(importedKey), Type: auth.Secret, ExpiresAt: end},
		session: auth.StoredSession{ExpiresAt: end},
	}}
	keys, err := token.SecretKey(secret)
	rig.Must(t, err)
	g.JWT = token.NewVerifier(token.Verifier{Keys: keys, SubjectClaim: "sub"})
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.HS256, Key: []byte(secret)}, nil)
	rig.Must(t, err)
	signed, err := jwt.Signed(signer).Claims(jwt.Claims{Subject: "ann", Expiry: jwt.NewNumericDate(end)}).Serialize()
	rig.Must(t, err)
	g.tokens = map[auth.Type]string{auth.Secret: importedKey, auth.JWT: signed, auth.Session: g.store.session.Mint()}
	return g
}

func (g *gate) requestOf(kind auth.Type) *http.Request {
	if kind == auth.Session {
		return requestWith("GET", "/", "X-Session-Token: "+g.tokens[kind])
	}
	return requestWith("GET", "/", "Authorization: Bearer "+g.tokens[kind])
}

func (g *gate) enter(t *testing.T, r *http.Request) (Credential, auth.Caller, error) {
	t.Helper()
	found, err := g.In(r, r.URL)
	rig.Must(t, err)
	caller, err := g.Authenticate(t.Context(), g.store, found, r, r.Method)
	return found, caller, err
}

func TestEachTypeOfCredentialWorksUntilItExpires(t *testing.T) {
	for kind, want := range map[auth.Type]string{
		auth.Secret: "api_key_expired", auth.JWT: "token_invalid", auth.Session: "session_invalid",
	} {
		synctest.Test(t, func(t *testing.T) {
			g := newGate(t)
			for _, wait := range []time.Duration{0, time.Hour - time.Second} {
				time.Sleep(wait)
				_, caller, err := g.enter(t, g.requestOf(kind))
				rig.Must(t, err)
				rig.Equal(t, "the type", caller.Type, kind)
			}
			time.Sleep(2 * time.Second)
			_, _, err := g.enter(t, g.requestOf(kind))
			rig.Equal(t, "the refusal", codeOf(err), want)
		})
	}
}

func TestCredentialInTheWrongPlaceIsRefused(t *testing.T) {
	g := newGate(t)
	for header, want := range map[string]string{
		"Accept: */*":                                     "credentials_missing",
		"X-Api-Key: " + g.tokens[auth.JWT]:                "api_key_invalid",
		"Authorization: Bearer " + g.tokens[auth.Session]: "api_key_invalid",
		"X-Session-Token: " + g.tokens[auth.Secret]:       "session_invalid",
	} {
		_, _, err := g.enter(t, requestWith("GET", "/", header))
		rig.Equal(t, header, codeOf(err), want)
	}
}

func TestCookieWritesOnlyFromThisSiteOrATrustedOrigin(t *testing.T) {
	g := newGate(t)
	cookie, header := "Cookie: sid="+g.tokens[auth.Session], "X-Session-Token: "+g.tokens[auth.Session]
	const otherSite = "Origin: https://other.example"
	for _, tc := range []struct {
		method  string
		headers []string
		refused bool
	}{
		{"POST", []string{cookie, "Origin: https://api.example"}, false},
		{"POST", []string{cookie, "Origin: https://app.example", "Sec-Fetch-Site: cross-site"}, false},
		{"GET", []string{cookie, otherSite}, false},
		{"POST", []string{header, otherSite}, false},
		{"POST", []string{cookie, otherSite}, true},
		{"DELETE", []string{cookie, "Sec-Fetch-Site: same-site"}, true},
		{"GET", []string{cookie, otherSite, "Upgrade: websocket"}, true},
	} {
		_, caller, err := g.enter(t, requestWith(tc.method, "/", tc.headers...))
		rig.Equal(t, fmt.Sprint(tc.method, tc.headers, " is cross-site"), errors.Is(err, problem.CrossSite), tc.refused)
		rig.Equal(t, "the caller is known", caller.Known(), !tc.refused)
	}
}

func TestRecheckNoticesWhatHasChangedSinceTheCallerCameIn(t *testing.T) {
	deactivate := func(s *oneAccount) { s.account.Inactive = true }
	erase := func(s *oneAccount) { s.account.Generation.At++ }
	narrow := func(s *oneAccount) { s.key.AllowedIPs = []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")} }
	for _, tc := range []struct {
		kind   auth.Type
		change func(*oneAccount)
		want   string
	}{
		{auth.Secret, func(s *oneAccount) { s.key.RevokedAt = time.Now() }, "api_key_revoked"},
		{auth.Secret, narrow, "ip_not_allowed"},
		{auth.Secret, deactivate, "account_inactive"},
		{auth.Session, func(s *oneAccount) { s.session = auth.StoredSession{} }, "session_invalid"},
		{auth.Session, deactivate, "account_inactive"},
		{auth.Session, erase, "account_inactive"},
		{auth.JWT, deactivate, "account_inactive"},
		{auth.JWT, erase, "account_inactive"},
	} {
		g := newGate(t)
		found, caller, err := g.enter(t, g.requestOf(tc.kind))
		rig.Must(t, err)
		from := auth.Source{IP: "192.0.2.1"}
		rig.Must(t, g.Recheck(t.Context(), g.store, nil, found, &caller, from))
		tc.change(g.store)
		rig.Equal(t, string(tc.kind), codeOf(g.Recheck(t.Context(), g.store, nil, found, &caller, from)), tc.want)
	}
}
