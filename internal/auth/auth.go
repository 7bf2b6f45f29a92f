// Package auth decides who is calling, and what they may do.
package auth

import (
	"context"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
)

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
	// KeysByHash returns the stored keys that have these hashes, in any order.
	KeysByHash(ctx context.Context, hashes []Hash) ([]Key, error)
	// KeysOf returns the stored keys of an account that have these IDs, in any order.
	KeysOf(ctx context.Context, account string, ids []string) ([]Key, error)
	// AddKeys stores keys that KeysByHash did not find, and any new accounts of theirs,
	// with no events. After a failure some may be stored. progress may be called concurrently.
	AddKeys(ctx context.Context, keys []*Key, progress func(done int)) error
	// KeysLastUsed returns when each key was last used, to the minute, or the zero time.
	KeysLastUsed(ctx context.Context, keys []Key) ([]time.Time, error)
}
