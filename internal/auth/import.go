package auth

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/account"
)

// lookupBatch bounds the keys that an import looks for in one call.
const lookupBatch = 5000

// ImportRow is a valid key that was minted elsewhere, and where in its file it is.
type ImportRow struct {
	Key
	Line int
}

// RowError refuses a whole import for one of its rows.
type RowError struct {
	Line int
	Err  error
}

func (e *RowError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }

// ImportPlan is what an import would change. The only change to a key that is already
// stored is to revoke it.
type ImportPlan struct {
	Add    []*Key
	Revoke []string
	// Unchanged counts the other rows. Differing counts the unchanged rows whose key is in use
	// with other scopes or another expiry.
	Unchanged, Differing int
	// NewAccounts counts the accounts that adding the keys would create.
	NewAccounts int
}

// PlanImport compares rows with each other, the keyring and the store. It sorts the
// rows, and writes nothing. It fails with a *RowError, or with the store's error.
func (ring Keyring) PlanImport(ctx context.Context, store ImportStore, rows []*ImportRow) (plan ImportPlan, err error) {
	slices.SortFunc(rows, func(a, b *ImportRow) int {
		return cmp.Or(bytes.Compare(a.Hash[:], b.Hash[:]), a.Line-b.Line)
	})
	var last *ImportRow
	for batch := range slices.Chunk(rows, lookupBatch) {
		stored, err := storedAmong(ctx, store, batch)
		if err != nil {
			return plan, err
		}
		for _, row := range batch {
			if last != nil && last.Hash == row.Hash {
				err = plan.takeRepeat(row, last)
			} else {
				err = plan.take(row, ring[row.Hash], stored[row.Hash])
			}
			if err != nil {
				return plan, &RowError{row.Line, err}
			}
			last = row
		}
	}
	plan.NewAccounts, err = newAccounts(ctx, store, plan.Add)
	return plan, err
}

func newAccounts(ctx context.Context, store ImportStore, keys []*Key) (total int, err error) {
	ids := make([]string, len(keys))
	for i, k := range keys {
		ids[i] = k.Account
	}
	slices.Sort(ids)
	for batch := range slices.Chunk(slices.Compact(ids), lookupBatch) {
		stored, err := store.AccountsOf(ctx, batch)
		if err != nil {
			return total, err
		}
		total += len(batch) - len(stored)
	}
	return total, nil
}

func storedAmong(ctx context.Context, store ImportStore, rows []*ImportRow) (Keyring, error) {
	hashes := make([]Hash, len(rows))
	for i, row := range rows {
		hashes[i] = row.Hash
	}
	keys, err := store.KeysByHash(ctx, hashes)
	stored := make(Keyring, len(keys))
	for i := range keys {
		stored[keys[i].Hash] = &keys[i]
	}
	return stored, cmp.Or(err, ctx.Err())
}

// takeRepeat accepts a row whose key an earlier row has, if both say the same of the key.
func (plan *ImportPlan) takeRepeat(row, earlier *ImportRow) error {
	if !row.sameCaller(&earlier.Key) || row.Revoked() != earlier.Revoked() || !row.sameRights(&earlier.Key) {
		return fmt.Errorf("line %d has the same key, and says otherwise of it", earlier.Line)
	}
	plan.Unchanged++
	return nil
}

func (k *Key) sameRights(other *Key) bool {
	return k.ExpiresAt.Equal(other.ExpiresAt) && slices.Equal(k.Scopes, other.Scopes)
}

func (k *Key) sameCaller(other *Key) bool {
	return k.Account == other.Account && k.Type == other.Type && k.Environment == other.Environment
}

func (plan *ImportPlan) take(row *ImportRow, configured, stored *Key) error {
	switch known := cmp.Or(configured, stored); {
	case known == nil:
		row.ID = row.DerivedID()
		plan.Add = append(plan.Add, &row.Key)
	case !row.sameCaller(known):
		return fmt.Errorf("this key is already %s, a %s %s key of the account %q",
			known.ID, known.Environment, known.Type, known.Account)
	case !row.Revoked() || known.Revoked():
		plan.Unchanged++
		if !known.Revoked() && !row.sameRights(known) {
			plan.Differing++
		}
	case configured != nil:
		return fmt.Errorf("this key is not active, but is kept in the config as %s: remove it there", known.ID)
	default:
		plan.Revoke = append(plan.Revoke, known.ID)
	}
	return nil
}

// Apply carries out the plan. After a failure, a new plan for the same rows finishes it.
func (plan ImportPlan) Apply(ctx context.Context, store ImportStore, progress func(done int)) error {
	for i, id := range plan.Revoke {
		if _, err := store.UpdateKey(ctx, id, Revoke); err != nil {
			return err
		}
		progress(i + 1)
	}
	return store.AddKeys(ctx, plan.Add, func(done int) { progress(len(plan.Revoke) + done) })
}

// ImportStore is what an import needs of a Store and an account.Store.
type ImportStore interface {
	KeysByHash(ctx context.Context, hashes []Hash) ([]Key, error)
	AddKeys(ctx context.Context, keys []*Key, progress func(done int)) error
	UpdateKey(ctx context.Context, id string, change func(*Key) error) (Key, error)
	AccountsOf(ctx context.Context, ids []string) ([]account.Account, error)
}
