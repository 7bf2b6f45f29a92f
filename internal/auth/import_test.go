package auth

import (
	"context"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/account"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func (s *memoryStore) KeysByHash(_ context.Context, hashes []Hash) (keys []Key, err error) {
	for _, h := range hashes {
		if k := s.keys[h]; k != nil {
			keys = append(keys, *k)
		}
	}
	return keys, s.err
}

func (s *memoryStore) AccountsOf(_ context.Context, ids []string) (accounts []account.Account, err error) {
	for _, id := range ids {
		if a, ok := s.accounts[id]; ok {
			accounts = append(accounts, a)
		}
	}
	return accounts, nil
}

func (s *memoryStore) AddKeys(_ context.Context, keys []*Key, progress func(int)) error {
	for _, k := range keys {
		s.keys[k.Hash] = k
		s.accounts[k.Account] = account.Account{ID: k.Account}
	}
	progress(len(keys))
	return nil
}

func (s *memoryStore) UpdateKey(_ context.Context, id string, change func(*Key) error) (Key, error) {
	k := s.keys[HashOf(id)]
	err := change(k)
	return *k, err
}

func planImport(t *testing.T, store *memoryStore, keys ...Key) (ImportPlan, error) {
	configured := keyOf("configured")
	var rows []*ImportRow
	for i, k := range keys {
		rows = append(rows, &ImportRow{k, i + 1})
	}
	return Keyring{configured.Hash: &configured}.PlanImport(t.Context(), store, rows)
}

func TestImportAddsAndRevokesAndChangesNothingElse(t *testing.T) {
	type counts struct{ add, revoke, unchanged, differing, newAccounts int }
	for name, tc := range map[string]struct {
		rows []Key
		want counts
	}{
		"a new key":        {[]Key{keyOf("new")}, counts{add: 1}},
		"a repeated row":   {[]Key{keyOf("new"), keyOf("new")}, counts{add: 1, unchanged: 1}},
		"known keys":       {[]Key{keyOf("stored"), keyOf("configured")}, counts{unchanged: 2}},
		"another expiry":   {[]Key{keyOf("stored", expiring(noon))}, counts{unchanged: 1, differing: 1}},
		"a key turned off": {[]Key{keyOf("stored", revoked)}, counts{revoke: 1}},
		"a key turned on":  {[]Key{keyOf("revoked")}, counts{unchanged: 1}},
		"a new account": {
			[]Key{keyOf("a", ofAccount("new")), keyOf("b", ofAccount("new"))}, counts{add: 2, newAccounts: 1},
		},
	} {
		store := storeOf(keyOf("stored"), keyOf("revoked", revoked))
		plan, err := planImport(t, store, tc.rows...)
		rig.Must(t, err)
		got := counts{len(plan.Add), len(plan.Revoke), plan.Unchanged, plan.Differing, plan.NewAccounts}
		rig.Equal(t, name, got, tc.want)

		rig.Must(t, plan.Apply(t.Context(), store, func(int) {}))
		again, err := planImport(t, store, tc.rows...)
		rig.Must(t, err)
		rig.Equal(t, name+": rows that a second import leaves", again.Unchanged, len(tc.rows))
	}
}

func TestContradictoryRowStopsAnImport(t *testing.T) {
	for want, rows := range map[string][]Key{
		"line 3: line 1 has the same key": {
			keyOf("new"), keyOf("other"), keyOf("new", revoked),
		},
		"line 1: this key is already stored":                        {keyOf("stored", ofAccount("other"))},
		"line 1: this key is not active, but is kept in the config": {keyOf("configured", revoked)},
	} {
		_, err := planImport(t, storeOf(keyOf("stored")), rows...)
		rig.Fails(t, err, want)
	}
}
