package token

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
	"github.com/maypok86/otter/v2"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

const (
	// MaxJWTBytes bounds a token.
	MaxJWTBytes = 8 << 10
	// cacheBytes bounds a cache, counting each entry as the size of its token or session.
	cacheBytes = 64 << 20
)

// LooksLikeJWT reports whether a bearer token has a JWT's three parts.
func LooksLikeJWT(token string) bool { return strings.Count(token, ".") == 2 }

// Verifier checks JWTs, and remembers the good ones until they expire.
type Verifier struct {
	Keys             KeySource
	Issuer, Audience string
	Leeway           time.Duration
	// AccountClaim is empty to make an account of each subject.
	AccountClaim, RoleClaim, ScopeClaim string

	cache *otter.Cache[auth.Hash, *remembered]
}

// remembered is a person who needs no checking until a time.
type remembered struct {
	auth.Person
	until time.Time
	size  uint32
	// keys are those that were trusted. If the set changes, the token is checked again.
	keys *KeySet
}

func newCache() *otter.Cache[auth.Hash, *remembered] {
	const overhead = 300
	return otter.Must(&otter.Options[auth.Hash, *remembered]{
		MaximumWeight: cacheBytes,
		Weigher:       func(_ auth.Hash, r *remembered) uint32 { return r.size + overhead },
	})
}

// NewVerifier returns a verifier with the settings of v.
func NewVerifier(v Verifier) *Verifier {
	v.cache = newCache()
	return &v
}

// Recall returns the person of a token that has been verified and is still good, or nil.
func (v *Verifier) Recall(token string, now time.Time) *auth.Person {
	if r, ok := v.cache.GetIfPresent(auth.HashOf(token)); ok && now.Before(r.until) && r.keys == v.Keys.Current(now) {
		return &r.Person
	}
	return nil
}

// Verify returns the person of a token, or a *problem.Problem.
func (v *Verifier) Verify(token string, now time.Time) (*auth.Person, error) {
	if len(token) > MaxJWTBytes {
		return nil, problem.TokenInvalid("is over 8 KiB")
	}
	parsed, err := jwt.ParseSigned(token, allAlgorithms)
	if err != nil {
		return nil, problem.TokenInvalid("is not a JWT signed with an algorithm that is accepted")
	}
	header := parsed.Headers[0]
	keys, err := v.Keys.WithID(header.KeyID, now)
	if err != nil {
		return nil, problem.KeysUnavailable
	}
	var standard jwt.Claims
	var all claims
	if !slices.ContainsFunc(keys.keys, func(k key) bool {
		return k.fits(header.KeyID, jose.SignatureAlgorithm(header.Algorithm)) && parsed.Claims(k.material, &standard, &all) == nil
	}) {
		return nil, problem.TokenInvalid("has a wrong signature, or malformed claims")
	}
	if cause := v.fault(standard, now); cause != "" {
		return nil, problem.TokenInvalid(cause)
	}

	// The prefix keeps anyone from becoming a customer by registering that name.
	person := auth.Person{Account: "jwt:" + standard.Subject, Subject: standard.Subject, Roles: all.roles(v.RoleClaim), Scopes: all.scopes(v.ScopeClaim)}
	if v.AccountClaim != "" {
		person.Account = all.id(v.AccountClaim)
	}
	if person.Validate() != nil {
		return nil, problem.TokenInvalid("needs printable text of up to 255 bytes in " + cmp.Or(v.AccountClaim, "its account") + " and in sub")
	}
	v.cache.Set(auth.HashOf(token), &remembered{person, standard.Expiry.Time(), uint32(len(token)), keys})
	return &person, nil
}

// fault says what is wrong with a token's standard claims, or returns "".
func (v *Verifier) fault(c jwt.Claims, now time.Time) string {
	expected := jwt.Expected{Issuer: v.Issuer, Time: now}
	if v.Audience != "" {
		expected.AnyAudience = jwt.Audience{v.Audience}
	}
	switch err := c.ValidateWithLeeway(expected, v.Leeway); {
	case c.Expiry == nil:
		return "has no exp"
	case errors.Is(err, jwt.ErrExpired):
		return "has expired"
	case errors.Is(err, jwt.ErrInvalidIssuer):
		return "is from another issuer"
	case errors.Is(err, jwt.ErrInvalidAudience):
		return "is for another audience"
	case err != nil:
		return "is not valid yet"
	default:
		return ""
	}
}
