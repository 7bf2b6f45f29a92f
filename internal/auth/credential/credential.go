// Package credential finds the credential in a request, and says whose it is.
package credential

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/token"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// source is where in a request a credential was.
type source uint8

const (
	fromKeyHeader source = iota
	fromBasic
	fromAuthorization
	fromQuery
	fromSubprotocol
	fromSessionHeader
	fromCookie
)

// Credential is what a request presents. It has no Value if there is none.
type Credential struct {
	Value     string
	source    source
	isSession bool
}

// Store is what checking a credential needs of a store.
type Store interface {
	auth.Lookup
	SessionByHash(ctx context.Context, h auth.Hash) (*auth.StoredSession, error)
}

// Reader accepts the credentials that one api_auth names.
type Reader struct {
	// Header, unless empty, may carry an API key.
	Header string
	// Schemes lists, in lower case, the schemes of the Authorization header that are read besides Bearer.
	Schemes []string
	// Query names a parameter, and Subprotocol is the start of a WebSocket subprotocol. Either may be empty.
	Query, Subprotocol string

	Keyring auth.Keyring
	// JWT and Sessions are nil unless those are accepted.
	JWT      *token.Verifier
	Sessions *Sessions
}

// In returns the first credential that a request presents. Later credentials are not looked at, so
// a bad credential never falls through to a good one. A repeated credential is refused, since the
// upstream might read the value that we did not. sent is the request's URL before any rewrite.
func (rd *Reader) In(r *http.Request, sent *url.URL) (Credential, error) {
	switch keys := r.Header[rd.Header]; {
	case len(keys) == 1 && keys[0] != "":
		return Credential{Value: keys[0], source: fromKeyHeader}, nil
	case len(keys) > 1 || len(r.Header["Authorization"]) > 1:
		return Credential{}, problem.KeyInvalid
	}
	if found := rd.inAuthorization(r); found.Value != "" {
		return found, nil
	}
	source, values := fromQuery, rd.inQuery(r.URL, sent)
	if len(values) == 0 {
		source, values = fromSubprotocol, rd.inSubprotocols(r.Header)
	}
	switch {
	case len(values) > 1:
		return Credential{}, problem.KeyInvalid
	case len(values) == 1:
		return Credential{values[0], source, rd.Sessions != nil && auth.IsSessionToken(values[0])}, nil
	case rd.Sessions != nil:
		return rd.Sessions.in(r)
	default:
		return Credential{}, nil
	}
}

// Remove takes a credential off a request, wherever it is. Other credentials are the upstream's.
func (rd *Reader) Remove(r *http.Request, sent *url.URL, c Credential) {
	rd.RemoveCopies(r, sent, c)
	if c.isSession {
		rd.Sessions.remove(r.Header, c)
		return
	}
	if rd.inAuthorization(r).Value == c.Value {
		delete(r.Header, "Authorization")
	}
	if slices.Contains(r.Header[rd.Header], c.Value) {
		delete(r.Header, rd.Header)
	}
}

// RemoveCopies takes a credential out of the subprotocols and the query, and out of the URL
// that the client sent, which FastCGI and error routes use.
func (rd *Reader) RemoveCopies(r *http.Request, sent *url.URL, c Credential) {
	rd.removeSubprotocol(r.Header, c.Value)
	if rd.Query != "" {
		rd.removeParameter(r.URL, sent, c.Value)
		r.RequestURI = r.URL.RequestURI()
	}
}

// OwnCredentials returns the credentials in a request that can be meant only for us, as far as can be told
// without the store.
func (rd *Reader) OwnCredentials(r *http.Request, sent *url.URL) (ours []Credential) {
	isKey := func(value string) bool { return auth.HasPrefix(value) || rd.Keyring[auth.HashOf(value)] != nil }
	add := func(from source, values ...string) {
		for _, value := range values {
			if value != "" && (from == fromKeyHeader || from == fromSubprotocol || isKey(value)) {
				ours = append(ours, Credential{Value: value, source: from})
			}
		}
	}
	authorization := rd.inAuthorization(r)
	add(fromKeyHeader, r.Header[rd.Header]...)
	add(authorization.source, authorization.Value)
	add(fromQuery, rd.inQuery(r.URL, sent)...)
	add(fromSubprotocol, rd.inSubprotocols(r.Header)...)
	return ours
}

// Authenticate returns the caller whose credential c is. method is r's method as the client
// sent it. It fails with a *problem.Problem, or with the store's error.
func (rd *Reader) Authenticate(
	ctx context.Context, store Store, c Credential, r *http.Request, method string,
) (auth.Caller, error) {
	now := time.Now()
	switch {
	case c.Value == "" || c.isSession && rd.Sessions == nil:
		return auth.Caller{}, problem.CredentialsMissing
	case c.isSession:
		return rd.Sessions.authenticate(ctx, store, c, r, method, now)
	case rd.JWT != nil && c.source != fromKeyHeader && c.source != fromBasic && token.LooksLikeJWT(c.Value):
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

// Recheck fails as Authenticate does, if the caller who presented c would no longer be let in.
// A JWT cannot be withdrawn, so only its account counts. ring holds the keys of the running config.
func (rd *Reader) Recheck(
	ctx context.Context, store Store, ring auth.Keyring, c Credential, caller *auth.Caller, from auth.Source,
) error {
	switch caller.Type {
	case auth.Session:
		if _, err := rd.Sessions.find(ctx, store, c.Value, time.Now()); err != nil {
			return err
		}
		return recheckAccount(ctx, store, caller)
	case auth.JWT:
		return recheckAccount(ctx, store, caller)
	default:
		current, err := ring.Authenticate(ctx, store, c.Value, time.Now())
		if err != nil {
			return err
		}
		return current.CheckSource(from)
	}
}

// recheckAccount fails if the caller's account has since been deactivated or erased.
func recheckAccount(ctx context.Context, store account.Lookup, caller *auth.Caller) error {
	current, err := auth.ActiveAccount(ctx, store, caller.Account.ID)
	if err != nil {
		return err
	}
	if caller.Generation().EndedBy(current.Generation.Tombstone) {
		return erasure.Refusal()
	}
	return nil
}
