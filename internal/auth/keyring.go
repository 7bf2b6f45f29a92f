package auth

import (
	"cmp"
	"errors"
	"strings"
)

// Add puts a key from the config in the ring. secret is the key itself, or "sha256:"
// and its hash.
func (ring Keyring) Add(key *Key, secret string, defaults DefaultScopes) (err error) {
	if hash, hashed := strings.CutPrefix(secret, "sha256:"); hashed {
		err = key.Hash.UnmarshalText([]byte(hash))
	} else {
		err = key.Adopt(secret)
	}
	if err != nil {
		return err
	}
	if key.WithDefaults(); key.Scopes == nil {
		key.Scopes = defaults.For(key.Type)
	}
	key.ID = key.DerivedID()
	if err := key.Validate(); err != nil {
		return err
	}
	if ring[key.Hash] != nil {
		return errors.New("it has the same secret as an earlier key")
	}
	ring[key.Hash] = key
	return nil
}

// WithDefaults makes the key secret and live, unless it says otherwise, and returns it.
func (k *Key) WithDefaults() *Key {
	k.Type, k.Environment = cmp.Or(k.Type, Secret), cmp.Or(k.Environment, Live)
	return k
}
