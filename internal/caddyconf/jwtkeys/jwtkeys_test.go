package jwtkeys

import (
	"errors"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/auth/token"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestKeysComeFromExactlyOneOption(t *testing.T) {
	const secret, url = "0123456789abcdef0123456789abcdef", "https://provider.test/jwks"
	_, err := new(Keys).Load(secret, "", "")
	rig.Must(t, err)
	for _, tc := range []struct{ secret, publicKey, jwksURL, want string }{
		{"", "", "", "give one of"},
		{secret, "", url, "give one of"},
		{secret, secret, "", "give one of"},
		{"", secret, "", "is not in PEM"},
		{"", "", "provider.test", "must start with https://"},
	} {
		_, err := new(Keys).Load(tc.secret, tc.publicKey, tc.jwksURL)
		rig.Fails(t, err, tc.want)
	}
}

func TestKeySetOutlivesAReloadButNotItsLastConfig(t *testing.T) {
	load := func(config *Keys) token.KeySource {
		source, err := config.Load("", "", "https://provider.test/jwks")
		rig.Must(t, err)
		return source
	}
	var first, second, third Keys
	kept := load(&first)
	rig.Equal(t, "the next config has the same set", load(&second) == kept, true)
	rig.Must(t, errors.Join(first.Release(), second.Release()))
	rig.Equal(t, "a later config has the same set", load(&third) == kept, false)
	rig.Must(t, third.Release())
}
