package catalog

import (
	"context"
	"encoding/json"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/store/backup"
)

var importMark = Ref{settings, "import"}

// Export emits the document, unless it says something of this store alone.
func (d Doc) Export(emit func(backup.Item) error) error {
	if d.Ref == importMark {
		return nil
	}
	if !json.Valid(d.Value) {
		return decode(d.Ref, d.Value, new(json.RawMessage))
	}
	return emit(backup.Item{Document: &backup.Document{Table: string(d.Table), Name: d.Name, Value: d.Value}})
}

// UpdateImportMark implements backup.Store.
func (c *Catalog) UpdateImportMark(ctx context.Context, change func(*backup.Mark) error) error {
	return c.update(ctx, importMark.Name, func(tx *txn) error {
		var mark backup.Mark
		if _, err := tx.get(importMark, &mark); err != nil {
			return err
		}
		if err := change(&mark); err != nil {
			return err
		}
		return tx.put(importMark, mark)
	})
}

// RestoreDocuments implements backup.Store.
func (c *Catalog) RestoreDocuments(ctx context.Context, exported []*backup.Document) error {
	var derived, docs []Doc
	for _, d := range exported {
		doc := Doc{Ref{Table(d.Table), d.Name}, d.Value}
		more, err := derive(doc)
		if err != nil {
			return err
		}
		derived = append(derived, more...)
		docs = append(docs, doc)
	}
	if err := c.backend.Insert(ctx, derived, false); err != nil {
		return err
	}
	err := c.backend.Insert(ctx, docs, true)
	for _, doc := range docs {
		c.epochs.Invalidate(doc.Stripe())
	}
	return err
}

// derive returns the documents that only refer to doc, and that are written before it.
func derive(doc Doc) ([]Doc, error) {
	switch doc.Table {
	case keys:
		var k auth.Key
		err := decode(doc.Ref, doc.Value, &k)
		return []Doc{pointer(hashRef(&k), &k), pointer(idRef(&k), &k)}, err
	case sessions:
		var s auth.StoredSession
		if err := decode(doc.Ref, doc.Value, &s); err != nil {
			return nil, err
		}
		value, err := json.Marshal(doc.Ref)
		return []Doc{{expiryRef(doc.Ref, s.ExpiresAt), value}}, err
	case audits:
		var e storedEntry
		err := decode(doc.Ref, doc.Value, &e)
		return e.indexDocs(doc.Ref), err
	default:
		return nil, nil
	}
}
