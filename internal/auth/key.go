package auth

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// Type is a kind of credential.
type Type string

// The kinds of credential.
const (
	Secret      Type = "secret"
	Publishable Type = "publishable"
	JWT         Type = "jwt"
	Session     Type = "session"
	Anonymous   Type = "anonymous"
)

// Environment tells real traffic from tests.
type Environment string

// The environments.
const (
	Live    Environment = "live"
	Sandbox Environment = "sandbox"
)

// Validate reports whether e is an environment.
func (e Environment) Validate() error {
	if e != Live && e != Sandbox {
		return fmt.Errorf("environment must be live or sandbox, not %q", e)
	}
	return nil
}

// ValidateKeyType reports whether t is a type of API key.
func ValidateKeyType(t Type) error {
	if t != Secret && t != Publishable {
		return fmt.Errorf("type must be secret or publishable, not %q", t)
	}
	return nil
}

// Key is an API key, without its secret.
type Key struct {
	ID          string        `json:"id"`
	Account     string        `json:"account"`
	Hash        Hash          `json:"hash"`
	Name        string        `json:"name,omitempty"`
	Type        Type          `json:"type"`
	Environment Environment   `json:"environment"`
	Scopes      Scopes        `json:"scopes,omitempty"`
	Role        string        `json:"role,omitempty"`
	Limits      []limit.Limit `json:"limits,omitempty"`
	CreatedAt   time.Time     `json:"created_at,omitzero"`
	ExpiresAt   time.Time     `json:"expires_at,omitzero"`
	RevokedAt   time.Time     `json:"revoked_at,omitzero"`

	// With no AllowedIPs or AllowedOrigins, the key can be used from any.
	AllowedIPs     []netip.Prefix   `json:"allowed_ips,omitempty"`
	AllowedOrigins Origins          `json:"allowed_origins,omitempty"`
	Metadata       account.Metadata `json:"metadata,omitempty"`
	Quota          ledger.Quota     `json:"quota,omitzero"`

	// RootKeyID is empty unless a rotation made the key. Then it is the ID of the key with which
	// the rotations began, whose quota all of its successors share.
	RootKeyID string `json:"first,omitempty"`
	// InheritedLimitID, unless empty, is the ID of an earlier key whose rate limit counts this key continues.
	InheritedLimitID string `json:"counted_as,omitempty"`
	// FormerExpiry is nil until the key is rotated, and then what ExpiresAt was before that.
	FormerExpiry *time.Time `json:"former_expiry,omitempty"`
}

// Validate reports why k cannot be used.
func (k *Key) Validate() error {
	var roleErr, originErr error
	if k.Role != "" {
		roleErr = ValidateRole(k.Role)
	}
	if len(k.AllowedOrigins) > 0 && k.Type != Publishable {
		originErr = errors.New("allowed_origins is for publishable keys, since only a browser is held to its Origin; " +
			"for a secret key, use allowed_ips")
	}
	return errors.Join(
		valid.ID("account", k.Account),
		valid.Name(k.Name),
		ValidateKeyType(k.Type),
		k.Environment.Validate(),
		k.Scopes.Validate(),
		roleErr,
		limit.Validate(k.Limits),
		originErr,
		k.Metadata.Validate(),
	)
}

// Terms returns what a meter needs to know of k, which may be nil.
func (k *Key) Terms() ledger.KeyTerms {
	if k == nil {
		return ledger.KeyTerms{}
	}
	return ledger.KeyTerms{RootKeyID: cmp.Or(k.RootKeyID, k.ID), Quota: k.Quota}
}

// Expired reports whether k has expired by now.
func (k *Key) Expired(now time.Time) bool { return !k.ExpiresAt.IsZero() && !now.Before(k.ExpiresAt) }

// Revoked reports whether k was revoked.
func (k *Key) Revoked() bool { return !k.RevokedAt.IsZero() }

// LimitID returns the ID under which rate limits count k's requests.
func (k *Key) LimitID() string { return cmp.Or(k.InheritedLimitID, k.ID) }

// WithDefaults makes the key secret and live, unless it says otherwise, and returns it.
func (k *Key) WithDefaults() *Key {
	k.Type, k.Environment = cmp.Or(k.Type, Secret), cmp.Or(k.Environment, Live)
	return k
}
