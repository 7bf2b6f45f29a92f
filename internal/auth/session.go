package auth

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

const sessionPrefix = "sess_"

// IsSessionToken reports whether a token has the form of Tollgate's own session tokens.
func IsSessionToken(token string) bool { return strings.HasPrefix(token, sessionPrefix) }

// Person is who a JWT or a session says is calling.
type Person struct {
	Account string   `json:"account"`
	Subject string   `json:"subject"`
	Roles   []string `json:"roles,omitempty"`
	Scopes  Scopes   `json:"scopes,omitempty"`
}

// Validate reports why the person's identity cannot be sent upstream.
func (p *Person) Validate() error {
	return errors.Join(valid.ID("account", p.Account), valid.ID("subject", p.Subject))
}

// Caller returns the caller who is this person. It fails as Authenticate does.
func (p *Person) Caller(ctx context.Context, store account.Lookup, t Type) (Caller, error) {
	active, err := ActiveAccount(ctx, store, p.Account)
	if err != nil {
		return Caller{}, err
	}
	return Caller{
		Account: active, Type: t, Environment: Live, Scopes: p.Scopes, Roles: p.Roles, Subject: p.Subject,
	}, nil
}

// StoredSession is a session of Tollgate's own, without its token.
type StoredSession struct {
	Person
	Hash      Hash      `json:"hash"`
	ExpiresAt time.Time `json:"expires_at"`
}

// Mint gives s a new token of 192 random bits, and returns it.
func (s *StoredSession) Mint() string {
	token := sessionPrefix + randomHex(24)
	s.Hash = HashOf(token)
	return token
}

// SessionID returns the ID of the session whose token has this hash.
func SessionID(h Hash) string {
	sum := sha256.Sum256(append([]byte("tollgate session id\x00"), h[:]...))
	return "ses_" + hex.EncodeToString(sum[:16])
}

// Sessions keeps Tollgate's own sessions, and deletes them some time after they expire.
type Sessions interface {
	CreateSession(ctx context.Context, s StoredSession) error
	// SessionByHash is cached, as a Lookup is. It returns storeerr.ErrNotFound for an unknown token.
	SessionByHash(ctx context.Context, h Hash) (*StoredSession, error)
	DeleteSession(ctx context.Context, id string) error
	// SessionsOf returns an account's sessions, some of which may have expired. It reads every session.
	SessionsOf(ctx context.Context, account string) ([]StoredSession, error)
	// DeleteSessions deletes one at a time, and returns how many were still there.
	DeleteSessions(ctx context.Context, which []StoredSession) (int, error)
}
