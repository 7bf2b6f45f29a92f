// Package auth decides who is calling, and what they may do.
package auth

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// ErrKeyUnusable refuses a change to a key that is revoked or has expired.
var ErrKeyUnusable = errors.New("the key is no longer in use")

// Lookup is what a request needs of a store. Its results are cached and shared:
// do not modify them.
type Lookup interface {
	account.Lookup

	// KeyByHash returns storeerr.ErrNotFound for an unknown key.
	KeyByHash(ctx context.Context, h Hash) (*Key, error)
	// NoteKeyUse records, in the background, that a key was used.
	NoteKeyUse(k *Key, now time.Time)
}

// Store keeps keys. The functions given to its updates may be
// called more than once; an error from one changes nothing.
type Store interface {
	Lookup

	// CreateKey stores a key, and its account if that is new.
	CreateKey(ctx context.Context, k Key) error
	Key(ctx context.Context, id string) (Key, error)
	// Keys lists up to n keys of one account, or of all if account is empty.
	Keys(ctx context.Context, account, cursor string, n int) (page []Key, next string, err error)
	UpdateKey(ctx context.Context, id string, change func(*Key) error) (Key, error)
	// RotateKey stores a key's successor, and the key's new expiry, together.
	RotateKey(ctx context.Context, id string, r Rotation) (successor Key, secret string, err error)
	// KeysByHash returns those of the keys that are stored, in any order.
	KeysByHash(ctx context.Context, hashes []Hash) ([]Key, error)
	// KeysOf does the same for the keys of an account, by their IDs.
	KeysOf(ctx context.Context, account string, ids []string) ([]Key, error)
	// AddKeys stores keys that KeysByHash did not find, and any new accounts of theirs,
	// with no events. After a failure some may be stored. progress may be called concurrently.
	AddKeys(ctx context.Context, keys []*Key, progress func(done int)) error
	// KeysLastUsed returns when each key was last used, to the minute, or the zero time.
	KeysLastUsed(ctx context.Context, keys []Key) ([]time.Time, error)
}

// Caller is who made a request. The zero Account means nobody known.
type Caller struct {
	Account     *account.Account
	Type        Type
	Environment Environment
	Scopes      Scopes
	Roles       []string
	// Key and KeyID are set for an API key, and Subject for a person.
	Key     *Key
	KeyID   string
	Subject string
	// SessionID is set for a session of Tollgate's own.
	SessionID string
	// Limits are the credential's own, if it has any.
	Limits []limit.Limit
}

// Known reports whether the caller has shown a good credential.
func (c *Caller) Known() bool { return c.Account != nil }

// Generation returns that of the caller's account, if there is one.
func (c *Caller) Generation() erasure.AccountGeneration {
	if !c.Known() {
		return erasure.AccountGeneration{}
	}
	return c.Account.Generation
}

// Metadata returns that of the caller's account, overlaid with that of its key, by folded names.
func (c *Caller) Metadata() (merged account.Metadata) {
	add := func(m account.Metadata) {
		for name, value := range m {
			if merged == nil {
				merged = make(account.Metadata)
			}
			merged[account.FoldMetadataName(name)] = value
		}
	}
	if c.Known() {
		add(c.Account.Metadata)
	}
	if c.Key != nil {
		add(c.Key.Metadata)
	}
	return merged
}

// CheckSource fails with a *Refusal if the caller's key may not be used from there.
func (c *Caller) CheckSource(from Source) error {
	if c.Key != nil {
		if refusal := c.Key.checkSource(from); refusal != nil {
			return &Refusal{refusal, c.Key.Account, c.Key.ID}
		}
	}
	return nil
}

// Caller returns the caller who presents k.
func (k *Key) Caller(account *account.Account) Caller {
	c := Caller{Account: account, Type: k.Type, Environment: k.Environment, Scopes: k.Scopes, Key: k, KeyID: k.ID, Limits: k.Limits}
	if k.Role != "" {
		c.Roles = []string{k.Role}
	}
	return c
}

// Refusal turns away a credential that is known, and says whose it is.
type Refusal struct {
	*problem.Problem
	Account, KeyID string
}

func (r *Refusal) Unwrap() error { return r.Problem }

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
	// If the account was erased between the two lookups, this is a new one, and the key has gone.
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

// ActiveAccount fails with a *Refusal for an account that is not active, or else with the store's error.
func ActiveAccount(ctx context.Context, store Lookup, id string) (*account.Account, error) {
	account, err := store.AccountByID(ctx, id)
	if err != nil {
		return nil, err
	}
	if account.Inactive {
		return nil, &Refusal{Problem: problem.AccountInactive, Account: id}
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
		if !c.Scopes.Include(scope, c.Type) {
			lacks = append(lacks, "the scope "+scope)
		}
	}
	lacksScope := len(lacks) > 0
	if len(q.Roles) > 0 && !slices.ContainsFunc(q.Roles, func(r string) bool { return slices.Contains(c.Roles, r) }) {
		lacks = append(lacks, "the role "+anyOf(q.Roles))
	}
	if len(q.Types) > 0 && !slices.Contains(q.Types, c.Type) {
		lacks = append(lacks, "a credential of type "+anyOf(q.Types))
	}
	if q.Environment != "" && q.Environment != c.Environment {
		lacks = append(lacks, "a "+string(q.Environment)+" credential")
	}
	if len(lacks) == 0 {
		return nil
	}
	refusal := problem.Forbidden(strings.Join(lacks, " and "))
	if lacksScope {
		refusal.Scope = strings.Join(q.Scopes, " ")
	}
	return refusal
}

func anyOf[S ~string](choices []S) string {
	text := string(choices[0])
	for _, choice := range choices[1:] {
		text += " or " + string(choice)
	}
	return text
}
