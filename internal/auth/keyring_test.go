package auth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

// memoryStore is a Lookup and an ImportStore in memory.
type memoryStore struct {
	keys     Keyring
	accounts map[string]account.Account
	used     []string
	// err fails each lookup of a key. beforeAccount, unless nil, is called as an account is looked up.
	err           error
	beforeAccount func()
}

func storeOf(keys ...Key) *memoryStore {
	s := &memoryStore{keys: make(Keyring), accounts: make(map[string]account.Account)}
	for _, k := range keys {
		s.keys[k.Hash] = &k
		s.accounts[k.Account] = account.Account{ID: k.Account}
	}
	return s
}

// keyOf returns a live secret key of the account acme, whose ID is its secret.
func keyOf(secret string, changes ...func(*Key)) Key {
	k := Key{ID: secret, Account: "acme", Hash: HashOf(secret), Type: Secret, Environment: Live}
	for _, change := range changes {
		change(&k)
	}
	return k
}

func revoked(k *Key) { k.RevokedAt = noon }

func expiring(at time.Time) func(*Key) { return func(k *Key) { k.ExpiresAt = at } }

func ofAccount(id string) func(*Key) { return func(k *Key) { k.Account = id } }

func (s *memoryStore) KeyByHash(_ context.Context, h Hash) (*Key, error) {
	if s.err != nil || s.keys[h] == nil {
		return nil, cmp.Or(s.err, storeerr.ErrNotFound)
	}
	return s.keys[h], nil
}

func (s *memoryStore) AccountByID(_ context.Context, id string) (*account.Account, error) {
	if s.beforeAccount != nil {
		s.beforeAccount()
	}
	return new(s.accounts[id]), nil
}

func (s *memoryStore) NoteKeyUse(k *Key, _ time.Time) { s.used = append(s.used, k.ID) }

func TestOnlyAKeyInForceAuthenticates(t *testing.T) {
	tooLong := strings.Repeat("x", MaxSecretBytes+1)
	configured := keyOf("configured")
	ring := Keyring{configured.Hash: &configured}
	for _, tc := range []struct {
		secret string
		want   error
		// keyID is the caller's, or the refusal's.
		keyID string
	}{
		{"stored", nil, "stored"},
		{"configured", nil, "configured"},
		{"unknown", problem.KeyInvalid, ""},
		{tooLong, problem.KeyInvalid, ""},
		{"revoked", problem.KeyRevoked, "revoked"},
		{"expires now", problem.KeyExpired, "expires now"},
		{"expires soon", nil, "expires soon"},
		{"of an inactive account", problem.AccountInactive, "of an inactive account"},
		{"42|stored", nil, "stored"},
		{"7|hashed with its number", nil, "7|hashed with its number"},
		{"no row ID|stored", problem.KeyInvalid, ""},
	} {
		store := storeOf(
			keyOf("stored"), keyOf(tooLong), keyOf("revoked", revoked), keyOf("7|hashed with its number"),
			keyOf("expires now", expiring(noon)), keyOf("expires soon", expiring(noon.Add(time.Nanosecond))),
			keyOf("of an inactive account", ofAccount("inactive")),
		)
		store.accounts["inactive"] = account.Account{ID: "inactive", Inactive: true}
		caller, err := ring.Authenticate(t.Context(), store, tc.secret, noon)
		keyID := caller.KeyID
		if refusal, ok := errors.AsType[*Refusal](err); ok {
			keyID, err = refusal.KeyID, refusal.Problem
		}
		rig.Equal(t, tc.secret, err, tc.want)
		rig.Equal(t, tc.secret+": the key", keyID, tc.keyID)
		rig.Equal(t, tc.secret+": the caller is known", caller.Known(), tc.want == nil)
		rig.Equal(t, tc.secret+": the use is noted", len(store.used) == 1, tc.want == nil)
	}
}

func TestFailingStoreLetsNobodyInAndBlamesNoKey(t *testing.T) {
	store := storeOf(keyOf("stored"))
	store.err = errors.New("the store is down")
	for _, secret := range []string{"stored", "42|stored"} {
		caller, err := Keyring{}.Authenticate(t.Context(), store, secret, noon)
		rig.Equal(t, "the error", err, store.err)
		rig.Equal(t, "the caller is known", caller.Known(), false)
	}
}

func TestKeyDoesNotOpenTheAccountThatReplacesItsOwn(t *testing.T) {
	store := storeOf(keyOf("stored"))
	store.beforeAccount = func() {
		clear(store.keys)
		replacement := account.Account{ID: "acme"}
		replacement.Generation.At = noon.UnixMilli()
		store.accounts["acme"] = replacement
	}
	_, err := Keyring{}.Authenticate(t.Context(), store, "stored", noon)
	rig.Equal[error](t, "the refusal", err, problem.KeyInvalid)
}

func TestConfiguredKeyGetsWhatItsPrefixAndTheDefaultsSay(t *testing.T) {
	for _, tc := range []struct {
		secret string
		key    Key
		want   string
	}{
		{"plain", Key{}, "secret live [*]"},
		{"sk_test_1", Key{}, "secret sandbox [*]"},
		{"pk_live_1", Key{}, "publishable live [read]"},
		{"pk_sand_1", Key{Scopes: Scopes{}}, "publishable sandbox []"},
		{"sha256:" + HashOf("hashed").String(), Key{Environment: Sandbox}, "secret sandbox [*]"},
	} {
		ring := make(Keyring)
		tc.key.Account = "acme"
		rig.Must(t, ring.Add(&tc.key, tc.secret, DefaultScopes{Publishable: {"read"}}))
		k := cmp.Or(ring[HashOf(tc.secret)], ring[HashOf("hashed")])
		rig.Equal(t, tc.secret, fmt.Sprint(k.Type, " ", k.Environment, " ", k.Scopes), tc.want)
	}
}

func TestBadConfiguredKeyIsRefusedWithoutQuotingItsSecret(t *testing.T) {
	for _, tc := range []struct {
		secret string
		key    Key
		want   string
	}{
		{"hunter2", Key{}, "same secret as an earlier key"},
		{"hunter2 ", Key{}, "no space around it"},
		{"hunter2\x00x", Key{}, "no control character"},
		{"sha256:hunter2", Key{}, "64 hexadecimal digits"},
		{"pk_live_hunter2", Key{Type: Secret}, "prefix says type publishable"},
		{"sk_test_hunter2", Key{Environment: Live}, "prefix says environment sandbox"},
		{"sk_live_hunter2", Key{AllowedOrigins: Origins{"https://a.example"}}, "is for publishable keys"},
		{"sk_live_hunter2", Key{Role: "clerk,admin"}, "no space or comma"},
	} {
		ring := Keyring{HashOf("hunter2"): new(Key)}
		tc.key.Account = "acme"
		err := ring.Add(&tc.key, tc.secret, nil)
		rig.Fails(t, err, tc.want)
		rig.Lacks(t, err.Error(), "hunter2")
	}
}

func TestMintedKeySaysItsTypeAndEnvironment(t *testing.T) {
	for prefix, k := range map[string]Key{
		"sk_live_": {Type: Secret, Environment: Live}, "sk_test_": {Type: Secret, Environment: Sandbox},
		"pk_live_": {Type: Publishable, Environment: Live}, "pk_test_": {Type: Publishable, Environment: Sandbox},
	} {
		secret := k.Mint(noon)
		rig.Equal(t, "hexadecimal digits after "+prefix, len(strings.TrimPrefix(secret, prefix)), 48)
		rig.Equal(t, "the hash", k.Hash, HashOf(secret))
		rig.Equal(t, "the next secret is the same", k.Mint(noon) == secret, false)
	}
}

func TestKeysMetadataOverlaysItsAccounts(t *testing.T) {
	k := Key{Metadata: account.Metadata{"Cost_Center": "key"}}
	caller := k.Caller(&account.Account{Metadata: account.Metadata{"cost-center": "account", "tier": "gold"}})
	rig.Equal(t, "metadata", fmt.Sprint(caller.Metadata()), "map[cost-center:key tier:gold]")
}
