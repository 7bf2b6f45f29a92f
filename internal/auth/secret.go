package auth

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"
)

// MaxSecretBytes bounds an API key.
const MaxSecretBytes = 1024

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
		return fmt.Errorf("a key must be 1 to %d bytes, with no control character and no space around it",
			MaxSecretBytes)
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
