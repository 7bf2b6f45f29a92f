package auth

import (
	"context"
	"errors"
	"regexp"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// Keyring holds the keys that are kept in config.
type Keyring map[Hash]*Key

// Authenticate returns the caller who holds an API key. It fails with a
// *problem.Problem if the key is no good, or else with the store's error.
func (ring Keyring) Authenticate(ctx context.Context, store Lookup, secret string, now time.Time) (Caller, error) {
	key, err := ring.find(ctx, store, secret)
	switch {
	case errors.Is(err, storeerr.ErrNotFound):
		return Caller{}, problem.KeyInvalid
	case err != nil:
		return Caller{}, err
	case key.Revoked():
		return Caller{}, &Refusal{problem.KeyRevoked, key.Account, key.ID}
	case key.Expired(now):
		return Caller{}, &Refusal{problem.KeyExpired, key.Account, key.ID}
	}
	account, err := ActiveAccount(ctx, store, key.Account)
	if err != nil {
		if refusal, ok := errors.AsType[*Refusal](err); ok {
			refusal.KeyID = key.ID
		}
		return Caller{}, err
	}
	// If the account was erased between the two lookups, this is a new account, and the key has gone.
	if account.Generation.At != 0 {
		if _, err := ring.find(ctx, store, secret); errors.Is(err, storeerr.ErrNotFound) {
			return Caller{}, problem.KeyInvalid
		} else if err != nil {
			return Caller{}, err
		}
	}
	store.NoteKeyUse(key, now)
	return key.Caller(account), nil
}

// sanctumID is what Laravel Sanctum puts before a token, and leaves out of its hash: the
// number, UUID or ULID of its row.
var sanctumID = regexp.MustCompile(`^(\d{1,20}|[[:xdigit:]-]{36}|[[:alnum:]]{26})\|`)

// find looks a key up by its hash, so the time it takes tells nothing of the secret.
func (ring Keyring) find(ctx context.Context, store Lookup, secret string) (*Key, error) {
	if len(secret) > MaxSecretBytes {
		return nil, storeerr.ErrNotFound
	}
	hash := HashOf(secret)
	if key, ok := ring[hash]; ok {
		return key, nil
	}
	if _, token, cut := strings.Cut(secret, "|"); cut && sanctumID.MatchString(secret) {
		if key, err := store.KeyByHash(ctx, HashOf(token)); !errors.Is(err, storeerr.ErrNotFound) {
			return key, err
		}
	}
	return store.KeyByHash(ctx, hash)
}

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
	key.WithDefaults()
	if key.Scopes == nil {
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
