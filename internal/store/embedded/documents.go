package embedded

import (
	"bytes"
	"context"
	"errors"

	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

var errChanged = errors.New("the document has changed")

// documents implements catalog.Backend, with a bucket for each table.
type documents struct {
	*Store
	epochs *catalog.Epochs
}

// outdate drops what is cached of a document as its change is committed, which can be after the caller
// has given up.
func (d documents) outdate(b *batch, r catalog.Ref) {
	b.onCommit(func() { d.epochs.Invalidate(r.Stripe()) })
}

func (d documents) Read(_ context.Context, refs ...catalog.Ref) ([][]byte, error) {
	values := make([][]byte, len(refs))
	err := d.db.read(func(v *view) error {
		for i, r := range refs {
			values[i] = bytes.Clone(v.get(bucket(r.Table), []byte(r.Name)))
		}
		return nil
	})
	return values, err
}

func (d documents) Swap(ctx context.Context, writes []catalog.Write, events []outbox.Draft) (bool, error) {
	err := d.writer.do(ctx, func(b *batch) error {
		for _, w := range writes {
			if !w.Applies(b.get(bucket(w.Table), []byte(w.Name))) {
				return errChanged
			}
			if w.AddsCredential() {
				if err := b.admitSmall(); err != nil {
					return err
				}
			}
		}
		for _, w := range writes {
			if w.Outdates() {
				d.outdate(b, w.Ref)
			}
			if w.Asserts() {
				continue
			}
			if w.New == nil {
				b.delete(bucket(w.Table), []byte(w.Name))
			} else {
				b.put(bucket(w.Table), []byte(w.Name), w.New)
			}
		}
		d.emit(b, events...)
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
			b.delete(bucket(r.Table), []byte(r.Name))
		}
		return nil
	})
}

func (d documents) Names(_ context.Context, t catalog.Table, after, before string, n int) (names []string, err error) {
	err = d.db.read(func(v *view) error {
		for key := range v.under(bucket(t), "", after) {
			if len(names) == n || string(key) >= before {
				break
			}
			names = append(names, string(key))
		}
		return nil
	})
	return names, err
}

func (d documents) Owned(ctx context.Context, t catalog.Table, owner string) ([]string, error) {
	const noLimit = -1
	return d.Names(ctx, t, owner+"\x00", owner+"\x01", noLimit)
}

// auditor returns a function that a job calls once it has made its change. The function writes the audit
// entry of ctx, if there is one.
func auditor(ctx context.Context) func(*batch) {
	docs := catalog.AuditDocs(ctx, 0)
	return func(b *batch) {
		for _, doc := range docs {
			b.put(bucket(doc.Table), []byte(doc.Name), doc.Value)
		}
	}
}

func (d documents) Overwrite(ctx context.Context, docs []catalog.Doc) error {
	return d.writer.do(ctx, func(b *batch) error {
		if err := b.admitSmall(); err != nil {
			return err
		}
		for _, doc := range docs {
			b.put(bucket(doc.Table), []byte(doc.Name), doc.Value)
		}
		return nil
	})
}

func (d documents) Insert(ctx context.Context, docs []catalog.Doc, outdates bool) error {
	return restore(ctx, d.Store, docs, func(b *batch, doc catalog.Doc) {
		if outdates {
			d.outdate(b, doc.Ref)
		}
		if b.get(bucket(doc.Table), []byte(doc.Name)) == nil {
			b.put(bucket(doc.Table), []byte(doc.Name), doc.Value)
		}
	})
}

func (d documents) Scan(
	_ context.Context, t catalog.Table, prefix, after string, n int,
) (docs []catalog.Doc, err error) {
	err = d.db.read(func(v *view) error {
		for key, value := range v.under(bucket(t), prefix, after) {
			if len(docs) == n {
				break
			}
			docs = append(docs, catalog.Doc{Ref: catalog.Ref{Table: t, Name: string(key)}, Value: bytes.Clone(value)})
		}
		return nil
	})
	return docs, err
}
