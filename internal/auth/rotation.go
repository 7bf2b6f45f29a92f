package auth

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
)

// ErrKeyUnusable refuses a change to a key that is revoked or has expired.
var ErrKeyUnusable = errors.New("the key is no longer in use")

// Rotation says how a key is rotated.
type Rotation struct {
	// Overlap is how long the old key goes on working.
	Overlap time.Duration
	// ByCustomer is set for a customer, who must gain nothing by rotating. The successor continues the old
	// key's counts, and a key gets no second successor, since the operator may have narrowed the first.
	ByCustomer bool
}

// Rotate returns a successor to k with its own secret, and makes k expire after the
// overlap, unless it expires sooner. Each successor gets the expiry that k had before its first rotation.
func (k *Key) Rotate(r Rotation, now time.Time) (successor Key, secret string, err error) {
	switch {
	case r.ByCustomer && k.Role != "": // to a customer, a key with a role does not exist
		return Key{}, "", storeerr.ErrNotFound
	case k.Revoked():
		return Key{}, "", fmt.Errorf("%w: it was revoked", ErrKeyUnusable)
	case k.Expired(now):
		return Key{}, "", fmt.Errorf("%w: it has expired", ErrKeyUnusable)
	case r.ByCustomer && k.FormerExpiry != nil:
		return Key{}, "", fmt.Errorf("%w: it has been rotated already, so rotate the newer key", ErrKeyUnusable)
	}
	k.FormerExpiry = cmp.Or(k.FormerExpiry, new(k.ExpiresAt))
	successor = *k
	successor.RootKeyID = k.Terms().RootKeyID
	successor.ExpiresAt, successor.FormerExpiry = *k.FormerExpiry, nil
	successor.InheritedLimitID = ""
	if r.ByCustomer {
		successor.InheritedLimitID = k.LimitID()
	}
	secret = successor.Mint(now)
	if end := now.Add(r.Overlap); !k.Expired(end) {
		k.ExpiresAt = end
	}
	return successor, secret, nil
}

// Revoke is the change that revokes a key, unless it is revoked already.
func Revoke(k *Key) error {
	if !k.Revoked() {
		k.RevokedAt = time.Now().UTC().Truncate(time.Millisecond)
	}
	return nil
}
