package catalog

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
)

// An entry is in the stripe of its change, and its name sorts the latest first. The index has it under the
// digest of the account that it is about, and under the digest of the account that made it.
const (
	about  = "about"
	madeBy = "by"
)

// auditTime returns a text that sorts later times first. A time before 1970, as a long retention
// gives, counts as the start of that year.
func auditTime(t time.Time) string { return fmt.Sprintf("%016x", math.MaxInt64-max(t.UnixMicro(), 0)) }

// digestPrefix marks the digest that stands in an entry for an erased account.
const digestPrefix = "sha256:"

func indexPrefix(account, role string) string {
	return erasure.Digest(account)[:32] + "\x00" + role + "\x00"
}

// entryOfIndex returns the entry that a document of the index refers to.
func entryOfIndex(index Ref) Ref {
	name := index.Name[strings.LastIndexByte(index.Name, 0)+1:]
	return Ref{audits, name}
}

// storedEntry is an entry, and where the index has it. Once its account is erased, the entry alone does not tell.
type storedEntry struct {
	audit.Entry
	Index []string `json:"index,omitempty"`
}

func (e *storedEntry) indexDocs(r Ref) (docs []Doc) {
	for _, prefix := range e.Index {
		docs = append(docs, Doc{Ref{auditIndex, prefix + r.Name}, []byte("1")})
	}
	return docs
}

// AuditDocs returns the documents that a commit under ctx must write in its stripe, if any.
func AuditDocs(ctx context.Context, stripe shard.Stripe) []Doc {
	due := audit.Due(ctx)
	if due == nil {
		return nil
	}
	e := storedEntry{Entry: *due}
	r := placed(audits, auditTime(due.Time)+due.ID, stripe)
	if e.Account != "" {
		e.Index = append(e.Index, indexPrefix(e.Account, about))
	}
	if e.Actor.Account != "" {
		e.Index = append(e.Index, indexPrefix(e.Actor.Account, madeBy))
	}
	return append(e.indexDocs(r), newDoc(r, e))
}

// RecordAudit implements audit.Store.
func (c *Catalog) RecordAudit(ctx context.Context) error {
	return c.update(ctx, string(audits), func(tx *txn) error {
		// This write changes nothing, and only gives the entry a stripe to commit in.
		tx.writes = append(tx.writes, Write{Ref: Ref{settings, string(audits)}})
		return nil
	})
}

// SetAuditRetention sets how long the audit keeps an entry.
func (c *Catalog) SetAuditRetention(d time.Duration) { c.auditRetention.Store(int64(d)) }

// auditEnd returns the name after which the entries that have expired by a time sort.
func (c *Catalog) auditEnd(now time.Time) string {
	return auditTime(now.Add(-time.Duration(c.auditRetention.Load())))
}

// Audit implements audit.Store. A cursor is the name of an entry.
func (c *Catalog) Audit(
	ctx context.Context, account, cursor string, n int,
) (page []audit.Entry, next string, err error) {
	table, prefix, end := audits, "", c.auditEnd(time.Now())
	if account != "" {
		table, prefix = auditIndex, indexPrefix(account, about)
	}
	for len(page) < n {
		wanted := n - len(page)
		names, err := c.backend.Names(ctx, table, prefix+cursor, prefix+end, wanted+1)
		if err != nil {
			return nil, "", err
		}
		var refs []Ref
		for _, name := range names[:min(len(names), wanted)] {
			cursor = strings.TrimPrefix(name, prefix)
			refs = append(refs, Ref{audits, cursor})
		}
		entries, err := readAll[audit.Entry](ctx, c, refs)
		page = append(page, entries...)
		if err != nil || len(names) <= wanted {
			return page, "", err
		}
	}
	return page, cursor, nil
}

// CountAudit implements audit.Store.
func (c *Catalog) CountAudit(ctx context.Context, account string, enough int64) (n int64, err error) {
	err = c.eachUnder(ctx, auditIndex, indexPrefix(account, about), func(refs []Ref) error {
		n += int64(len(refs))
		if n >= enough {
			return errEnough
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		return n, nil
	}
	return n, err
}

// expireAudit deletes the entries that had expired by a time. They go after their names in the
// index, so that the next run does what this one could not.
func (c *Catalog) expireAudit(ctx context.Context, now time.Time) error {
	end := c.auditEnd(now)
	if expired, err := c.backend.Names(ctx, audits, end, lastName, 1); err != nil || len(expired) == 0 {
		return err
	}
	err := c.eachUnder(ctx, auditIndex, "", func(refs []Ref) error {
		isCurrent := func(r Ref) bool { return entryOfIndex(r).Name < end }
		return c.purge(ctx, slices.DeleteFunc(refs, isCurrent))
	})
	if err != nil {
		return err
	}
	return c.eachName(ctx, audits, end, lastName, func(refs []Ref) error { return c.purge(ctx, refs) })
}

// forget leaves, of an account, only its digest in an entry.
func (e *storedEntry) forget(account string) {
	digest := digestPrefix + erasure.Digest(account)
	if e.Account == account {
		e.Account = digest
		e.Target = ""
		e.Made = ""
		e.Details = nil
	}
	if e.Actor.Account == account {
		e.Actor = audit.Actor{Via: e.Actor.Via, Account: digest}
	}
}

// audit takes the account out of the entries that are about it, and the entries that it has made.
func (e *erasureRun) audit(ctx context.Context) error {
	for _, role := range []string{about, madeBy} {
		err := e.eachUnder(ctx, auditIndex, indexPrefix(e.id, role), func(index []Ref) error {
			return e.forgetInEntries(ctx, index)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// forgetInEntries rewrites the entries that some documents of the index refer to.
func (e *erasureRun) forgetInEntries(ctx context.Context, index []Ref) error {
	refs := make([]Ref, len(index))
	for i, r := range index {
		refs[i] = entryOfIndex(r)
	}
	values, err := e.backend.Read(ctx, refs...)
	if err != nil {
		return err
	}
	var docs []Doc
	for i, value := range values {
		if value == nil {
			continue
		}
		var entry storedEntry
		if err := decode(refs[i], value, &entry); err != nil {
			return err
		}
		entry.forget(e.id)
		docs = append(docs, newDoc(refs[i], entry))
	}
	if err := e.confirm(ctx); err != nil || len(docs) == 0 {
		return err
	}
	return e.backend.Overwrite(ctx, docs)
}
