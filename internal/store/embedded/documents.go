package embedded

import (
	"bytes"
	"context"
	"errors"

	bolt "go.etcd.io/bbolt"

	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

var errChanged = errors.New("the document has changed")

// documents implements catalog.Backend, with a bucket for each table.
type documents struct{ *Store }

func (d documents) Read(_ context.Context, refs ...catalog.Ref) ([][]byte, error) {
	values := make([][]byte, len(refs))
	err := d.db.View(func(tx *bolt.Tx) error {
		for i, r := range refs {
			values[i] = bytes.Clone(tx.Bucket([]byte(r.Table)).Get([]byte(r.Name)))
		}
		return nil
	})
	return values, err
}

func (d documents) Swap(ctx context.Context, writes []catalog.Write, events []outbox.Draft) (bool, error) {
	err := d.writer.do(ctx, func(b *batch) error {
		for _, w := range writes {
			if !w.Applies(b.tx.Bucket([]byte(w.Table)).Get([]byte(w.Name))) {
				return errChanged
			}
			if w.AddsCredential() {
				if err := b.admitSmall(); err != nil {
					return err
				}
			}
		}
		for _, w := range writes {
			if bucket := b.tx.Bucket([]byte(w.Table)); w.New == nil {
				b.delete(bucket, []byte(w.Name))
			} else {
				b.put(bucket, []byte(w.Name), w.New)
			}
		}
		for _, draft := range events {
			d.emit(b, draft)
		}
		return nil
	})
	if errors.Is(err, errChanged) {
		return false, nil
	}
	return err == nil, err
}

// Confirm takes a turn at the writer, which syncs again if the last sync failed.
func (d documents) Confirm(ctx context.Context, _ string) error {
	return d.writer.do(ctx, func(*batch) error { return nil })
}

func (d documents) Purge(ctx context.Context, refs []catalog.Ref) error {
	return d.writer.do(ctx, func(b *batch) error {
		for _, r := range refs {
			b.delete(b.tx.Bucket([]byte(r.Table)), []byte(r.Name))
		}
		return nil
	})
}

func (d documents) Names(_ context.Context, t catalog.Table, before string, n int) (names []string, err error) {
	err = d.db.View(func(tx *bolt.Tx) error {
		for _, key := range keysWhile(tx.Bucket([]byte(t)), n, func(key []byte) bool { return string(key) < before }) {
			names = append(names, string(key))
		}
		return nil
	})
	return names, err
}

func (d documents) Overwrite(ctx context.Context, docs []catalog.Doc) error {
	return d.writer.do(ctx, func(b *batch) error {
		if err := b.admitSmall(); err != nil {
			return err
		}
		for _, doc := range docs {
			b.put(b.bulkBucket(doc.Table), []byte(doc.Name), doc.Value)
		}
		return nil
	})
}

func (d documents) Insert(ctx context.Context, docs []catalog.Doc, _ bool) error {
	return restore(ctx, d.Store, docs, func(b *batch, doc catalog.Doc) {
		if bucket := b.bulkBucket(doc.Table); bucket.Get([]byte(doc.Name)) == nil {
			b.put(bucket, []byte(doc.Name), doc.Value)
		}
	})
}

// bulkBucket returns a table's bucket, set to leave little room in the pages that it splits.
func (b *batch) bulkBucket(t catalog.Table) *bolt.Bucket {
	bucket := b.tx.Bucket([]byte(t))
	bucket.FillPercent = 0.9
	return bucket
}

func (d documents) Scan(_ context.Context, t catalog.Table, prefix, after string, n int) (docs []catalog.Doc, err error) {
	err = d.db.View(func(tx *bolt.Tx) error {
		c := tx.Bucket([]byte(t)).Cursor()
		for k, v := c.Seek([]byte(max(prefix, after+"\x00"))); k != nil && bytes.HasPrefix(k, []byte(prefix)) && len(docs) < n; k, v = c.Next() {
			docs = append(docs, catalog.Doc{Ref: catalog.Ref{Table: t, Name: string(k)}, Value: bytes.Clone(v)})
		}
		return nil
	})
	return docs, err
}
