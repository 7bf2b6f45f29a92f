// Package jwtkeys loads the keys that verify JWTs, and keeps a fetched key set over a reload.
package jwtkeys

import (
	"cmp"
	"errors"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddy-tollgate/tollgate/internal/auth/token"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf/logs"
)

// jwksPool keeps each JWKS over a reload, when its server may be down.
var jwksPool = caddy.NewUsagePool()

// Keys is one config's use of the keys that verify JWTs.
type Keys struct {
	// jwksURL is set while the config has a place in jwksPool.
	jwksURL string
}

// Load reads the keys from whichever of the three options is given. Call Release after use.
func (k *Keys) Load(secret, publicKey, jwksURL string) (token.KeySource, error) {
	given := cmp.Or(secret, publicKey, jwksURL)
	if given == "" || given != secret+publicKey+jwksURL {
		return nil, errors.New("give one of secret, public_key and jwks_url")
	}
	value, err := caddyconf.Secret(given)
	switch {
	case err != nil:
		return nil, err
	case secret != "":
		return token.SecretKey(value)
	case publicKey != "":
		return token.PublicKey(value)
	}
	jwks, err := token.NewJWKS(value, logs.Lasting())
	if err != nil {
		return nil, err
	}
	shared, _ := jwksPool.LoadOrStore(value, jwks)
	k.jwksURL = value
	return shared.(*token.JWKS), nil
}

// Release lets go of the keys, if any were loaded.
func (k *Keys) Release() (err error) {
	if k.jwksURL != "" {
		_, err = jwksPool.Delete(k.jwksURL)
	}
	return err
}
