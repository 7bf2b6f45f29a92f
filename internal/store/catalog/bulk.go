package catalog

import (
	"bytes"
	"context"
	"encoding/json"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/auth"
)

// bulkBatch bounds the documents in one call, and so how long requests wait behind it.
const bulkBatch = 5000

// KeysByHash implements auth.Store.
func (c *Catalog) KeysByHash(ctx context.Context, hashes []auth.Hash) (found []auth.Key, err error) {
	pointers := make([]Ref, len(hashes))
	for i, h := range hashes {
		pointers[i] = hashRef(&auth.Key{Hash: h})
	}
	names, err := readAll[string](ctx, c, pointers)
	if err != nil {
		return nil, err
	}
	return readAll[auth.Key](ctx, c, refsTo(keys, names))
}

// KeysOf implements auth.Store.
func (c *Catalog) KeysOf(ctx context.Context, account string, ids []string) ([]auth.Key, error) {
	refs := make([]Ref, len(ids))
	for i, id := range ids {
		refs[i] = ref(keys, account, id)
	}
	return readAll[auth.Key](ctx, c, refs)
}

// AccountsOf implements auth.Store.
func (c *Catalog) AccountsOf(ctx context.Context, ids []string) ([]account.Account, error) {
	found, err := readAll[account.Account](ctx, c, refsTo(accounts, ids))
	if err != nil {
		return nil, err
	}
	return found, c.attachCustomersToPage(ctx, found)
}

func refsTo(t Table, names []string) []Ref {
	refs := make([]Ref, len(names))
	for i, name := range names {
		refs[i] = Ref{t, name}
	}
	return refs
}

// readAll reads documents, and leaves out any that is absent.
func readAll[T any](ctx context.Context, c *Catalog, refs []Ref) ([]T, error) {
	values, err := c.backend.Read(ctx, refs...)
	if err != nil {
		return nil, err
	}
	var found []T
	for i, value := range values {
		if value == nil {
			continue
		}
		var v T
		if err := decode(refs[i], value, &v); err != nil {
			return nil, err
		}
		found = append(found, v)
	}
	return found, nil
}

// AddKeys implements auth.Store. It writes each table in the order of its names: in
// any other, each commit to a B-tree would rewrite most of its pages.
func (c *Catalog) AddKeys(ctx context.Context, added []*auth.Key, progress func(done int)) error {
	const tables = 4
	var written atomic.Int64
	counting := func(write func(context.Context, []Doc) error) func([]Doc) error {
		return func(docs []Doc) error {
			batch := int64(len(docs))
			writtenBefore := written.Add(batch) - batch
			progress(int(writtenBefore) / tables)
			// Keys of one account each bring that account's document.
			docs = slices.CompactFunc(docs, func(a, b Doc) bool { return a.Ref == b.Ref })
			if err := write(ctx, docs); err != nil {
				return err
			}
			return ctx.Err()
		}
	}
	// A pointer that is there was left by an import that broke off. A blank account is
	// what a cache holds for an absent account, so no cache is outdated.
	overwrite := counting(c.backend.Overwrite)
	insert := counting(func(ctx context.Context, docs []Doc) error { return c.backend.Insert(ctx, docs, false) })

	var first errgroup.Group
	var inOrder []*auth.Key
	first.Go(func() error {
		return writeEach(sorted(added, byHash), func(k *auth.Key) Doc { return pointer(hashRef(k), k) }, overwrite)
	})
	first.Go(func() error {
		return writeEach(sorted(added, byID), func(k *auth.Key) Doc { return pointer(idRef(k), k) }, overwrite)
	})
	first.Go(func() error {
		inOrder = sorted(added, byAccount)
		return writeEach(inOrder, blankAccount, insert)
	})
	if err := first.Wait(); err != nil {
		return err
	}
	return writeEach(inOrder, func(k *auth.Key) Doc { return newDoc(keyRef(k), k) }, insert)
}

func byHash(a, b *auth.Key) int { return bytes.Compare(a.Hash[:], b.Hash[:]) }
func byID(a, b *auth.Key) int   { return strings.Compare(a.ID, b.ID) }

func byAccount(a, b *auth.Key) int {
	if a.Account == b.Account {
		return byID(a, b)
	}
	return strings.Compare(a.Account, b.Account)
}

func sorted(keys []*auth.Key, order func(a, b *auth.Key) int) []*auth.Key {
	return slices.SortedFunc(slices.Values(keys), order)
}

// writeEach writes a document for each key, a batch at a time, while it makes the next batch.
func writeEach(keys []*auth.Key, doc func(*auth.Key) Doc, write func([]Doc) error) error {
	var writing errgroup.Group
	for batch := range slices.Chunk(keys, bulkBatch) {
		docs := make([]Doc, len(batch))
		for i, k := range batch {
			docs[i] = doc(k)
		}
		if err := writing.Wait(); err != nil {
			return err
		}
		writing.Go(func() error { return write(docs) })
	}
	return writing.Wait()
}

func blankAccount(k *auth.Key) Doc {
	return newDoc(accountRef(k.Account), account.Account{ID: k.Account, CreatedAt: k.CreatedAt})
}

func pointer(r Ref, k *auth.Key) Doc { return newDoc(r, keyRef(k).Name) }

// newDoc takes a value that has been validated, and so can be encoded.
func newDoc(r Ref, v any) Doc {
	value, err := json.Marshal(v)
	if err != nil {
		panic(err)
	}
	return Doc{r, value}
}
