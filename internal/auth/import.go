package auth

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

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

// ImportPlan is what an import would change. It never changes a key that is there
// already, but to revoke it.
type ImportPlan struct {
	Add    []*Key
	Revoke []string
	// Unchanged counts the other rows, and Differing those of them whose key is in use
	// with other scopes or another expiry.
	Unchanged, Differing int
	// NewAccounts counts the accounts that adding the keys would create.
	NewAccounts int
}

// PlanImport holds rows against each other, the keyring and the store. It sorts
// them, and writes nothing. It fails with a *RowError, or with the store's error.
func (ring Keyring) PlanImport(ctx context.Context, store ImportStore, rows []*ImportRow) (plan ImportPlan, err error) {
	slices.SortFunc(rows, func(a, b *ImportRow) int { return cmp.Or(bytes.Compare(a.Hash[:], b.Hash[:]), a.Line-b.Line) })
	var last *ImportRow
	for batch := range slices.Chunk(rows, lookupBatch) {
		stored, err := storedAmong(ctx, store, batch)
		if err != nil {
			return plan, err
		}
		for _, row := range batch {
			if last == nil || last.Hash != row.Hash {
				err = plan.take(row, ring[row.Hash], stored[row.Hash])
			} else if plan.Unchanged++; !row.repeats(last) {
				err = fmt.Errorf("line %d has the same key, and says otherwise of it", last.Line)
			}
			if last = row; err != nil {
				return plan, &RowError{row.Line, err}
			}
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
		if total += len(batch) - len(stored); err != nil {
			return total, err
		}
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

func (row *ImportRow) repeats(other *ImportRow) bool {
	return row.sameCaller(&other.Key) && row.Revoked() == other.Revoked() && row.sameRights(&other.Key)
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
		return fmt.Errorf("this key is already %s, a %s %s key of the account %q", known.ID, known.Environment, known.Type, known.Account)
	case !row.Revoked() || known.Revoked():
		if plan.Unchanged++; !known.Revoked() && !row.sameRights(known) {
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

// Revoke is the change that revokes a key, unless it is revoked already.
func Revoke(k *Key) error {
	if !k.Revoked() {
		k.RevokedAt = time.Now().UTC().Truncate(time.Millisecond)
	}
	return nil
}

// ImportStore is what an import needs of a store.
type ImportStore interface {
	Store
	account.Store
}
