package redis

import (
	"context"
	"errors"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

var listScript = loadScript("list")

// placedIndexes is the shard with the indexes of all the Placed tables, so that one script can add to them.
var placedIndexes = shard.Of("audit")

// list adds the names of documents that are about to be written to their indexes.
func (d documents) list(ctx context.Context, refs []catalog.Ref) error {
	var calls []*call
	placed := listScript.call(placedIndexes, []string{d.key(placedIndexes, "scratch")})
	for _, r := range refs {
		sh, key := d.index(r.Table)
		if r.Table.Placed() {
			placed.keys = append(placed.keys, key)
			placed.args = append(placed.args, r.Name)
		} else {
			calls = append(calls, command(sh, "zadd", key, 0, r.Name))
		}
	}
	if len(placed.args) > 0 {
		calls = append(calls, placed)
	}
	if len(calls) == 0 {
		return nil
	}
	return d.link.do(ctx, durably(calls)...)
}

// listAndWrite lists documents, and then has them written. A revocation must take effect while replicas are
// missing, so the names of its audit entry do not hold it up: they are listed again after the write.
func (d documents) listAndWrite(ctx context.Context, refs []catalog.Ref, write func() error) error {
	err := d.list(ctx, refs)
	if err == nil {
		return write()
	}
	allPlaced := !slices.ContainsFunc(refs, func(r catalog.Ref) bool { return !r.Table.Placed() })
	if !errors.Is(err, errTooFewReplicas) || !allPlaced {
		return err
	}
	writeErr := write()
	listErr := d.list(ctx, refs) // even after an error, since the write may have been made
	if writeErr != nil {
		return writeErr
	}
	return listErr
}

// audited runs a call, of a script that has audit.lua, with the audit entry of ctx, if there is one.
func (s *Store) audited(ctx context.Context, c *call, run func(context.Context, *call) error) error {
	var refs []catalog.Ref
	for _, doc := range catalog.AuditDocs(ctx, shard.Stripe(c.shard)<<8) {
		refs = append(refs, doc.Ref)
		c.keys = append(c.keys, s.key(c.shard, string(doc.Table)))
		c.args = append(c.args, doc.Name, doc.Value)
	}
	c.args = append(c.args, len(refs))
	return documents{s}.listAndWrite(ctx, refs, func() error { return run(ctx, c) })
}
