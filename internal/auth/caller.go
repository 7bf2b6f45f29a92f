package auth

import (
	"context"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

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

// Generation returns the generation of the caller's account. It is zero for an unknown caller.
func (c *Caller) Generation() erasure.AccountGeneration {
	if !c.Known() {
		return erasure.AccountGeneration{}
	}
	return c.Account.Generation
}

// Metadata returns the metadata of the caller's account, overlaid with its key's, by folded names.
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
	c := Caller{
		Account: account, Type: k.Type, Environment: k.Environment, Scopes: k.Scopes,
		Key: k, KeyID: k.ID, Limits: k.Limits,
	}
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

// ActiveAccount fails with a *Refusal for an account that is not active, or else with the store's error.
func ActiveAccount(ctx context.Context, store account.Lookup, id string) (*account.Account, error) {
	found, err := store.AccountByID(ctx, id)
	if err != nil {
		return nil, err
	}
	if found.Inactive {
		return nil, &Refusal{Problem: problem.AccountInactive, Account: id}
	}
	return found, nil
}
