// Package credential finds the credential in a request, and says whose it is.
package credential

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/token"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// source is where in a request a credential was.
type source uint8

const (
	fromKeyHeader source = iota
	fromBearer
	fromSessionHeader
	fromCookie
)

// Credential is what a request presents. It has no Value if there is none.
type Credential struct {
	source source
	Value  string
}

func (c Credential) isSession() bool { return c.source >= fromSessionHeader }

// Store is what checking a credential needs of a store.
type Store interface {
	auth.Lookup
	auth.Sessions
}

// Reader accepts the credentials that one api_auth names.
type Reader struct {
	// Header, unless empty, may carry an API key.
	Header  string
	Keyring auth.Keyring
	// JWT and Sessions are nil unless those are accepted.
	JWT      *token.Verifier
	Sessions *Sessions
}

// In returns the first credential that a request presents. Later ones are not looked
// at, so a bad one never falls through to a good one. A repeated header is refused,
// since the upstream might read the value that we did not.
func (rd *Reader) In(r *http.Request) (Credential, error) {
	switch keys, bearer := r.Header[rd.Header], bearerToken(r.Header); {
	case len(keys) == 1 && keys[0] != "":
		return Credential{fromKeyHeader, keys[0]}, nil
	case len(keys) > 1 || len(r.Header["Authorization"]) > 1:
		return Credential{}, problem.KeyInvalid
	case bearer != "" || rd.Sessions == nil:
		return Credential{fromBearer, bearer}, nil
	default:
		return rd.Sessions.in(r)
	}
}

func bearerToken(header http.Header) string {
	if values := header["Authorization"]; len(values) > 0 {
		if scheme, token, _ := strings.Cut(values[0], " "); strings.EqualFold(scheme, "Bearer") {
			return strings.TrimLeft(token, " ")
		}
	}
	return ""
}

// Remove takes a credential off a request. Other credentials are the upstream's.
func (rd *Reader) Remove(header http.Header, c Credential) {
	if c.isSession() {
		rd.Sessions.remove(header, c)
		return
	}
	if bearerToken(header) == c.Value {
		delete(header, "Authorization")
	}
	if slices.Contains(header[rd.Header], c.Value) {
		delete(header, rd.Header)
	}
}

// IsKey reports whether a credential is an API key, as far as can be told without the store.
func (rd *Reader) IsKey(c Credential) bool {
	if c.Value == "" || c.isSession() {
		return false
	}
	_, _, prefixed := auth.Prefix(c.Value)
	return prefixed || c.source == fromKeyHeader || rd.Keyring[auth.HashOf(c.Value)] != nil
}

// Authenticate returns the caller whose credential c is. method is the one that the
// client sent r with. It fails with a *problem.Problem, or with the store's error.
func (rd *Reader) Authenticate(ctx context.Context, store Store, c Credential, r *http.Request, method string) (auth.Caller, error) {
	switch now := time.Now(); {
	case c.Value == "" || c.isSession() && rd.Sessions == nil:
		return auth.Caller{}, problem.CredentialsMissing
	case c.isSession():
		return rd.Sessions.authenticate(ctx, store, c, r, method)
	case rd.JWT != nil && c.source == fromBearer && token.LooksLikeJWT(c.Value):
		return rd.keyOrJWT(ctx, store, c.Value, now)
	default:
		return rd.Keyring.Authenticate(ctx, store, c.Value, now)
	}
}

// keyOrJWT tries a token as a key first, since an imported key may have any form.
func (rd *Reader) keyOrJWT(ctx context.Context, store Store, bearer string, now time.Time) (auth.Caller, error) {
	person := rd.JWT.Recall(bearer, now)
	if person == nil {
		caller, err := rd.Keyring.Authenticate(ctx, store, bearer, now)
		if !errors.Is(err, problem.KeyInvalid) {
			return caller, err
		}
		if person, err = rd.JWT.Verify(bearer, now); err != nil {
			return auth.Caller{}, err
		}
	}
	return person.Caller(ctx, store, auth.JWT)
}
