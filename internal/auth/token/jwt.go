package token

import (
	"cmp"
	"errors"
	"fmt"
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
	MaxJWTBytes = 32 << 10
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
	// Types, unless empty, are all that a token's typ may be, as ParseType gives them.
	Types []string
	// AccountClaim is empty to make an account of each subject.
	AccountClaim, SubjectClaim, AudienceClaim, RoleClaim, ScopeClaim string

	cache *otter.Cache[auth.Hash, *cachedPerson]
}

// cachedPerson is the person of a token that needs no checking until a time.
type cachedPerson struct {
	auth.Person
	until time.Time
	size  uint32
	// keys is the set that verified the token. If the set changes, the token is checked again.
	keys *KeySet
}

func newCache() *otter.Cache[auth.Hash, *cachedPerson] {
	const overhead = 300
	return otter.Must(&otter.Options[auth.Hash, *cachedPerson]{
		MaximumWeight: cacheBytes,
		Weigher:       func(_ auth.Hash, r *cachedPerson) uint32 { return r.size + overhead },
	})
}

// NewVerifier returns a verifier with the settings of v.
func NewVerifier(v Verifier) *Verifier {
	v.cache = newCache()
	return &v
}

// Recall returns the person of a token that has been verified and is still good, or nil.
func (v *Verifier) Recall(token string, now time.Time) *auth.Person {
	cached, ok := v.cache.GetIfPresent(auth.HashOf(token))
	if ok && now.Before(cached.until) && cached.keys == v.Keys.Current(now) {
		return &cached.Person
	}
	return nil
}

// Verify returns the person of a token, or a *problem.Problem.
func (v *Verifier) Verify(token string, now time.Time) (*auth.Person, error) {
	if len(token) > MaxJWTBytes {
		return nil, problem.TokenInvalid("is over 32 KiB")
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
	var standard standardClaims
	var all claims
	verifies := func(k key) bool {
		return k.fits(header.KeyID, jose.SignatureAlgorithm(header.Algorithm)) &&
			parsed.Claims(k.material, &standard, &all) == nil
	}
	if !slices.ContainsFunc(keys.keys, verifies) {
		return nil, problem.TokenInvalid("has a wrong signature, or malformed claims")
	}
	if cause := cmp.Or(v.wrongKind(header, all), v.wrongClaims(standard, all, now)); cause != "" {
		return nil, problem.TokenInvalid(cause)
	}

	// The prefix keeps anyone from becoming a customer by registering that name.
	subject := all.id(v.SubjectClaim)
	person := auth.Person{
		Account: "jwt:" + subject, Subject: subject, Roles: all.roles(v.RoleClaim), Scopes: all.scopes(v.ScopeClaim),
	}
	if v.AccountClaim != "" {
		person.Account = all.id(v.AccountClaim)
	}
	if person.Validate() != nil {
		return nil, problem.TokenInvalid("needs a number or printable text of up to 255 bytes in " +
			cmp.Or(v.AccountClaim, "its account") + " and in " + v.SubjectClaim)
	}
	v.cache.Set(auth.HashOf(token), &cachedPerson{person, standard.Expiry.Time(), uint32(len(token)), keys})
	return &person, nil
}

// standardClaims leaves out sub and jti, which some issuers write as numbers.
type standardClaims struct {
	Issuer    string           `json:"iss"`
	Expiry    *jwt.NumericDate `json:"exp"`
	NotBefore *jwt.NumericDate `json:"nbf"`
	IssuedAt  *jwt.NumericDate `json:"iat"`
}

// ParseType returns a token's typ in the form in which it is compared. It fails for a type
// that says that the token is not for access, though the same key has signed it.
func ParseType(typ string) (string, error) {
	typ, _, _ = strings.Cut(strings.ToLower(typ), ";")
	typ = strings.TrimPrefix(strings.TrimSpace(typ), "application/")
	if strings.HasSuffix(typ, "+jwt") && typ != "at+jwt" {
		return "", fmt.Errorf("%s is not a type of access token: of the +jwt types, only at+jwt is accepted", typ)
	}
	return typ, nil
}

// logoutEvent marks a logout token, which need not have a typ.
const logoutEvent = "events.http://schemas.openid.net/event/backchannel-logout"

// wrongKind says why a token was not made for calling an API, or returns "".
func (v *Verifier) wrongKind(header jose.Header, all claims) string {
	given, _ := header.ExtraHeaders[jose.HeaderType].(string)
	switch typ, err := ParseType(given); {
	case err != nil, all.find(logoutEvent) != nil:
		return "is not an access token"
	case len(v.Types) > 0 && !slices.Contains(v.Types, typ):
		return "must have the typ " + strings.Join(v.Types, " or ")
	default:
		return ""
	}
}

// wrongClaims says what is wrong with a token's standard claims, or returns "".
func (v *Verifier) wrongClaims(c standardClaims, all claims, now time.Time) string {
	times := jwt.Claims{Expiry: c.Expiry, NotBefore: c.NotBefore, IssuedAt: c.IssuedAt}
	err := times.ValidateWithLeeway(jwt.Expected{Time: now}, v.Leeway)
	switch {
	case c.Expiry == nil:
		return "has no exp"
	case v.Issuer != "" && c.Issuer != v.Issuer:
		return "is from another issuer"
	case v.Audience != "" && !all.includes(v.AudienceClaim, v.Audience):
		return "is for another audience"
	case errors.Is(err, jwt.ErrExpired):
		return "has expired"
	case err != nil:
		return "is not valid yet"
	default:
		return ""
	}
}
