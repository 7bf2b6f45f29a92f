package catalog

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strings"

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
	refs := make([]Ref, len(names))
	for i, name := range names {
		refs[i] = Ref{keys, name}
	}
	return readAll[auth.Key](ctx, c, refs)
}

// readAll returns those of the documents that exist.
func readAll[T any](ctx context.Context, c *Catalog, refs []Ref) (found []T, err error) {
	values, err := c.backend.Read(ctx, refs...)
	for i, value := range values {
		if value != nil && err == nil {
			found = append(found, *new(T))
			err = decode(Doc{refs[i], value}, &found[len(found)-1])
		}
	}
	return found, err
}

// AddKeys implements auth.Store. It writes one table at a time, in the order of
// its names: in any other, each commit to a B-tree would rewrite most of its pages.
func (c *Catalog) AddKeys(ctx context.Context, added []*auth.Key, progress func(done int)) error {
	byHash := func(a, b *auth.Key) int { return bytes.Compare(a.Hash[:], b.Hash[:]) }
	byID := func(a, b *auth.Key) int { return strings.Compare(a.ID, b.ID) }
	byAccount := func(a, b *auth.Key) int { return cmp.Or(strings.Compare(a.Account, b.Account), byID(a, b)) }
	// A blank account is what a cache holds for an absent one, so none is outdated.
	insert := func(ctx context.Context, docs []Doc) error { return c.backend.Insert(ctx, docs, false) }
	passes := []struct {
		order func(a, b *auth.Key) int
		doc   func(*auth.Key) Doc
		write func(context.Context, []Doc) error
	}{
		// A pointer that is there was left by an import that broke off.
		{byHash, func(k *auth.Key) Doc { return pointer(hashRef(k), k) }, c.backend.Overwrite},
		{byID, func(k *auth.Key) Doc { return pointer(idRef(k), k) }, c.backend.Overwrite},
		{byAccount, blankAccount, insert},
		{byAccount, func(k *auth.Key) Doc { return newDoc(keyRef(k), k) }, insert},
	}
	written := 0
	for _, pass := range passes {
		slices.SortFunc(added, pass.order)
		for batch := range slices.Chunk(added, bulkBatch) {
			docs := make([]Doc, len(batch))
			for i, k := range batch {
				docs[i] = pass.doc(k)
			}
			if err := cmp.Or(pass.write(ctx, slices.CompactFunc(docs, func(a, b Doc) bool { return a.Ref == b.Ref })), ctx.Err()); err != nil {
				return err
			}
			written += len(batch)
			progress(written / len(passes))
		}
	}
	return nil
}

func blankAccount(k *auth.Key) Doc {
	return newDoc(Ref{accounts, k.Account}, auth.Account{ID: k.Account, CreatedAt: k.CreatedAt})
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
