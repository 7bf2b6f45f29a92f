package tollgate

import (
	"cmp"
	"errors"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-tollgate/tollgate/internal/auth/token"
)

// JWTConfig makes `api_auth` accept JWTs as bearer tokens. Exactly one of secret,
// public_key and jwks_url must be set. They accept the placeholders `{env.*}` and
// `{file.*}`. A claim's name may be a path with dots.
type JWTConfig struct {
	// An HMAC secret of at least 32 bytes.
	Secret string `json:"secret,omitempty"`

	// A public key or certificate, in PEM.
	PublicKey string `json:"public_key,omitempty"`

	// Where the identity provider publishes its keys.
	JWKSURL string `json:"jwks_url,omitempty"`

	// What `iss` must be.
	Issuer string `json:"issuer,omitempty"`

	// What `aud` must be or include.
	Audience string `json:"audience,omitempty"`

	// The claim that names the account. Default: none; the account is `jwt:<sub>`.
	AccountClaim string `json:"account_claim,omitempty"`

	// The claim with the role or roles. Default: `role`.
	RoleClaim string `json:"role_claim,omitempty"`

	// The claim with the scopes. Default: `scope`.
	ScopeClaim string `json:"scope_claim,omitempty"`

	// How far the issuer's clock may be from ours. Default: 30s.
	Leeway *caddy.Duration `json:"leeway,omitempty"`

	verifier *token.Verifier
	// jwksURL is set while this config holds a place in jwksPool.
	jwksURL string
}

// jwksPool keeps each JWKS over a reload, when its server may be down.
var jwksPool = caddy.NewUsagePool()

func (c *JWTConfig) provision() error {
	keys, err := c.keys()
	leeway := durationOr(c.Leeway, 30*time.Second)
	c.verifier = token.NewVerifier(token.Verifier{
		Keys: keys, Issuer: c.Issuer, Audience: c.Audience, Leeway: leeway,
		AccountClaim: c.AccountClaim, RoleClaim: cmp.Or(c.RoleClaim, "role"), ScopeClaim: cmp.Or(c.ScopeClaim, "scope"),
	})
	return errors.Join(err, between("leeway", leeway, 0, time.Hour))
}

func (c *JWTConfig) keys() (token.KeySource, error) {
	given := cmp.Or(c.Secret, c.PublicKey, c.JWKSURL)
	if given == "" || given != c.Secret+c.PublicKey+c.JWKSURL {
		return nil, errors.New("give one of secret, public_key and jwks_url")
	}
	value, err := expandSecret(given)
	switch {
	case err != nil:
		return nil, err
	case c.Secret != "":
		return token.SecretKey(value)
	case c.PublicKey != "":
		return token.PublicKey(value)
	}
	jwks, err := token.NewJWKS(value, lastingLog())
	if err != nil {
		return nil, err
	}
	shared, _ := jwksPool.LoadOrStore(value, jwks)
	c.jwksURL = value
	return shared.(*token.JWKS), nil
}

func (c *JWTConfig) cleanup() error {
	if c == nil || c.jwksURL == "" {
		return nil
	}
	_, err := jwksPool.Delete(c.jwksURL)
	return err
}

// unmarshalCaddyfile parses the block of api_auth's jwt option:
//
//	jwt {
//		secret|public_key|jwks_url <value>
//		issuer        <issuer>
//		audience      <audience>
//		account_claim <claim>
//		role_claim    <claim>
//		scope_claim   <claim>
//		leeway        <duration>
//	}
func (c *JWTConfig) unmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return parseBlock(d, nil, options{
		"secret":        text(&c.Secret),
		"public_key":    text(&c.PublicKey),
		"jwks_url":      text(&c.JWKSURL),
		"issuer":        text(&c.Issuer),
		"audience":      text(&c.Audience),
		"account_claim": text(&c.AccountClaim),
		"role_claim":    text(&c.RoleClaim),
		"scope_claim":   text(&c.ScopeClaim),
		"leeway":        durationOrZero(&c.Leeway),
	})
}
