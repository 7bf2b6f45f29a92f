package auth

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// MaxSecretBytes bounds an API key.
const MaxSecretBytes = 1024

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

// Hash is the SHA-256 of a whole credential, which is all that is stored of it.
type Hash [sha256.Size]byte

// HashOf returns the hash of a credential.
func HashOf(secret string) Hash {
	var buf [128]byte // keeps a key of the usual length off the heap
	return sha256.Sum256(append(buf[:0], secret...))
}

func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// MarshalText writes h in hexadecimal.
func (h Hash) MarshalText() ([]byte, error) { return []byte(h.String()), nil }

// UnmarshalText reads hexadecimal. Its error does not quote the text, which
// may be a key that was put where its hash belongs.
func (h *Hash) UnmarshalText(text []byte) error {
	b, err := hex.AppendDecode(nil, text)
	if err != nil || len(b) != len(h) {
		return errors.New("a SHA-256 hash is 64 hexadecimal digits")
	}
	*h = Hash(b)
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

	// First is empty unless the key was made by a rotation, and is then as in ledger.KeyTerms.
	First string `json:"first,omitempty"`
	// CountedAs, unless empty, is the ID of an earlier key, whose counts in rate limits this one goes on with.
	CountedAs string `json:"counted_as,omitempty"`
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
		originErr = errors.New("allowed_origins is for publishable keys, since only a browser is held to its Origin; for a secret key, use allowed_ips")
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
	return ledger.KeyTerms{RootKeyID: cmp.Or(k.First, k.ID), Quota: k.Quota}
}

// Expired reports whether k has expired by now.
func (k *Key) Expired(now time.Time) bool { return !k.ExpiresAt.IsZero() && !now.Before(k.ExpiresAt) }

// Revoked reports whether k was revoked.
func (k *Key) Revoked() bool { return !k.RevokedAt.IsZero() }

// Mint gives k a new ID and a new secret of 192 random bits, and returns the secret.
func (k *Key) Mint(now time.Time) string {
	secret := "sk_"
	if k.Type == Publishable {
		secret = "pk_"
	}
	if k.Environment == Sandbox {
		secret += "test_"
	} else {
		secret += "live_"
	}
	secret += randomHex(24)
	k.ID, k.Hash, k.CreatedAt = "key_"+randomHex(10), HashOf(secret), now
	return secret
}

// Counted returns the ID under which limits count k's requests.
func (k *Key) Counted() string { return cmp.Or(k.CountedAs, k.ID) }

// Rotation says how a key is rotated.
type Rotation struct {
	// Overlap is how long the old key goes on working.
	Overlap time.Duration
	// ByCustomer is for someone who must gain nothing by it. The successor goes on with the old key's counts, and
	// a key has only one, since the operator may have narrowed the first.
	ByCustomer bool
}

// Rotate returns a successor to k with its own secret, and makes k expire after the
// overlap, unless it expires sooner. Each successor gets the expiry that k had before the first.
func (k *Key) Rotate(r Rotation, now time.Time) (successor Key, secret string, err error) {
	switch {
	case k.Revoked():
		return Key{}, "", fmt.Errorf("%w: it was revoked", ErrKeyUnusable)
	case k.Expired(now):
		return Key{}, "", fmt.Errorf("%w: it has expired", ErrKeyUnusable)
	case r.ByCustomer && k.FormerExpiry != nil:
		return Key{}, "", fmt.Errorf("%w: it has been rotated already, so rotate the newer key", ErrKeyUnusable)
	}
	k.FormerExpiry = cmp.Or(k.FormerExpiry, new(k.ExpiresAt))
	successor = *k
	successor.First, successor.ExpiresAt, successor.FormerExpiry = k.Terms().RootKeyID, *k.FormerExpiry, nil
	if successor.CountedAs = ""; r.ByCustomer {
		successor.CountedAs = k.Counted()
	}
	secret = successor.Mint(now)
	if end := now.Add(r.Overlap); !k.Expired(end) {
		k.ExpiresAt = end
	}
	return successor, secret, nil
}

// Prefix returns the type and environment that a key's prefix declares, if it has one.
func Prefix(secret string) (t Type, e Environment, ok bool) {
	kind, rest, _ := strings.Cut(secret, "_")
	env, _, ok := strings.Cut(rest, "_")
	switch kind {
	case "sk":
		t = Secret
	case "pk":
		t = Publishable
	}
	switch env {
	case "live":
		e = Live
	case "test", "sand":
		e = Sandbox
	}
	if !ok || t == "" || e == "" {
		return "", "", false
	}
	return t, e, true
}

// HasPrefix reports whether text starts as a key does.
func HasPrefix(text string) bool {
	_, _, ok := Prefix(text)
	return ok
}

// Adopt makes k the key with a secret that was minted elsewhere. The secret's
// prefix, if any, gives k's type and environment, and must not contradict them.
func (k *Key) Adopt(secret string) error {
	if secret == "" || len(secret) > MaxSecretBytes || secret != strings.TrimSpace(secret) ||
		strings.ContainsFunc(secret, func(r rune) bool { return r < ' ' || r == 0x7f }) {
		return fmt.Errorf("a key must be 1 to %d bytes, with no control character and no space around it", MaxSecretBytes)
	}
	k.Hash = HashOf(secret)
	t, e, ok := Prefix(secret)
	if !ok {
		return nil
	}
	if k.Type != "" && k.Type != t {
		return fmt.Errorf("the key's prefix says type %s, not %q", t, k.Type)
	}
	if k.Environment != "" && k.Environment != e {
		return fmt.Errorf("the key's prefix says environment %s, not %q", e, k.Environment)
	}
	k.Type, k.Environment = t, e
	return nil
}

// DerivedID returns an ID for a key that has no stored one. It is the same on
// every node, and does not give away the hash.
func (k *Key) DerivedID() string {
	sum := sha256.Sum256(append([]byte("tollgate key id\x00"), k.Hash[:]...))
	return "key_" + hex.EncodeToString(sum[:10])
}

func randomHex(bytes int) string {
	b := make([]byte, bytes)
	rand.Read(b)
	return hex.EncodeToString(b)
}
