// Package auth decides who is calling, and what they may do.
package auth

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Errors of a Store, and of the rules that run inside its updates.
var (
	ErrNotFound    = errors.New("not found")
	ErrKeyUnusable = errors.New("the key is no longer in use")
)

// Lookup is what a request needs of a store. Its results are cached and shared:
// do not modify them.
type Lookup interface {
	// KeyByHash returns ErrNotFound for an unknown key.
	KeyByHash(ctx context.Context, h Hash) (*Key, error)
	// AccountByID returns a blank account for one with no record.
	AccountByID(ctx context.Context, id string) (*Account, error)
	// NoteKeyUse records, in the background, that a key was used.
	NoteKeyUse(k *Key, now time.Time)
}

// Store keeps accounts and keys. The functions given to its updates may be
// called more than once; an error from one changes nothing.
type Store interface {
	Lookup

	Account(ctx context.Context, id string) (Account, error)
	// Accounts lists up to n accounts, by ID, from a cursor.
	Accounts(ctx context.Context, cursor string, n int) (page []Account, next string, err error)
	// UpdateAccount changes an account. One with no record has a zero CreatedAt.
	UpdateAccount(ctx context.Context, id string, change func(*Account) error) (Account, error)

	// CreateKey stores a key, and its account if that is new.
	CreateKey(ctx context.Context, k Key) error
	Key(ctx context.Context, id string) (Key, error)
	// Keys lists up to n keys of one account, or of all if account is empty.
	Keys(ctx context.Context, account, cursor string, n int) (page []Key, next string, err error)
	UpdateKey(ctx context.Context, id string, change func(*Key) error) (Key, error)
	// RotateKey stores a key's successor, and the key's new expiry, together.
	RotateKey(ctx context.Context, id string, overlap time.Duration) (successor Key, secret string, err error)
	// KeysByHash returns those of the keys that are stored, in any order.
	KeysByHash(ctx context.Context, hashes []Hash) ([]Key, error)
	// AddKeys stores keys that KeysByHash did not find, and any new accounts of theirs,
	// with no events. After a failure some may be stored. progress may be called concurrently.
	AddKeys(ctx context.Context, keys []*Key, progress func(done int)) error
	// KeysLastUsed returns when each key was last used, to the minute, or the zero time.
	KeysLastUsed(ctx context.Context, keys []Key) ([]time.Time, error)
}

// Caller is who made a request. The zero Account means nobody known.
type Caller struct {
	Account     *Account
	Type        Type
	Environment Environment
	Scopes      Scopes
	Roles       []string
	// KeyID is set for an API key, and Subject for a person.
	KeyID   string
	Subject string
	// SessionID is set for a session of Tollgate's own.
	SessionID string
	// Limits are the credential's own, if it has any.
	Limits []limit.Limit
}

// Known reports whether the caller has shown a good credential.
func (c *Caller) Known() bool { return c.Account != nil }

// Caller returns the caller who presents k.
func (k *Key) Caller(account *Account) Caller {
	c := Caller{Account: account, Type: k.Type, Environment: k.Environment, Scopes: k.Scopes, KeyID: k.ID, Limits: k.Limits}
	if k.Role != "" {
		c.Roles = []string{k.Role}
	}
	return c
}

// Keyring holds the keys that are kept in config.
type Keyring map[Hash]*Key

// Authenticate returns the caller who holds an API key. It fails with a
// *problem.Problem if the key is no good, or else with the store's error.
func (ring Keyring) Authenticate(ctx context.Context, store Lookup, secret string, now time.Time) (Caller, error) {
	key, err := ring.find(ctx, store, secret)
	switch {
	case errors.Is(err, ErrNotFound):
		return Caller{}, problem.KeyInvalid
	case err != nil:
		return Caller{}, err
	case key.Revoked():
		return Caller{}, problem.KeyRevoked
	case key.Expired(now):
		return Caller{}, problem.KeyExpired
	}
	account, err := activeAccount(ctx, store, key.Account)
	if err != nil {
		return Caller{}, err
	}
	store.NoteKeyUse(key, now)
	return key.Caller(account), nil
}

// find looks a key up by its hash, so the time it takes tells nothing of the secret.
func (ring Keyring) find(ctx context.Context, store Lookup, secret string) (*Key, error) {
	if len(secret) > MaxSecretBytes {
		return nil, ErrNotFound
	}
	hash := HashOf(secret)
	if key, ok := ring[hash]; ok {
		return key, nil
	}
	return store.KeyByHash(ctx, hash)
}

func activeAccount(ctx context.Context, store Lookup, id string) (*Account, error) {
	account, err := store.AccountByID(ctx, id)
	if err != nil {
		return nil, err
	}
	if account.Inactive {
		return nil, problem.AccountInactive
	}
	return account, nil
}

// Requirement is what a caller must have: every one of Scopes, any one of Roles,
// any one of Types, and the Environment. An empty field asks nothing.
type Requirement struct {
	Scopes      Scopes
	Roles       []string
	Types       []Type
	Environment Environment
}

// Validate reports why nobody could meet q.
func (q Requirement) Validate() error {
	errs := []error{q.Scopes.Validate()}
	for _, role := range q.Roles {
		errs = append(errs, ValidateRole(role))
	}
	for _, t := range q.Types {
		if !slices.Contains([]Type{Secret, Publishable, JWT, Session}, t) {
			errs = append(errs, fmt.Errorf("type must be secret, publishable, jwt or session, not %q", t))
		}
	}
	if q.Environment != "" {
		errs = append(errs, q.Environment.Validate())
	}
	return errors.Join(errs...)
}

// Check returns the refusal of a caller who does not meet q, or nil.
func (q Requirement) Check(c *Caller) *problem.Problem {
	if !c.Known() {
		return problem.CredentialsMissing
	}
	var lacks []string
	for _, scope := range q.Scopes {
		if !c.Scopes.Include(scope) {
			lacks = append(lacks, "the scope "+scope)
		}
	}
	if len(q.Roles) > 0 && !slices.ContainsFunc(q.Roles, func(r string) bool { return slices.Contains(c.Roles, r) }) {
		lacks = append(lacks, "the role "+anyOf(q.Roles))
	}
	if len(q.Types) > 0 && !slices.Contains(q.Types, c.Type) {
		lacks = append(lacks, "a credential of type "+anyOf(q.Types))
	}
	if q.Environment != "" && q.Environment != c.Environment {
		lacks = append(lacks, "a "+string(q.Environment)+" credential")
	}
	if len(lacks) > 0 {
		return problem.Forbidden(strings.Join(lacks, " and "))
	}
	return nil
}

func anyOf[S ~string](choices []S) string {
	text := string(choices[0])
	for _, choice := range choices[1:] {
		text += " or " + string(choice)
	}
	return text
}
