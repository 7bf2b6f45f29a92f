package redis

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

var listScript = loadScript("list")

// placedIndexes has those of all the tables that are Placed, so that one script can add to them.
var placedIndexes = shard.Of("audit")

// list adds the names of documents that are about to be written to their indexes.
func (d documents) list(ctx context.Context, refs []catalog.Ref) error {
	var calls []*call
	placed := listScript.call(placedIndexes, []string{d.key(placedIndexes, "probe")})
	for _, r := range refs {
		if sh, key := d.index(r.Table); r.Table.Placed() {
			placed.keys, placed.args = append(placed.keys, key), append(placed.args, r.Name)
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

// listing lists documents, and then has them written. A revocation must take effect while replicas are
// missing, so the names of its audit do not hold it up: they are listed again after it.
func (d documents) listing(ctx context.Context, refs []catalog.Ref, write func() error) error {
	switch err := d.list(ctx, refs); {
	case err == nil:
		return write()
	case errors.Is(err, errTooFewReplicas) && !slices.ContainsFunc(refs, func(r catalog.Ref) bool { return !r.Table.Placed() }):
		return cmp.Or(write(), d.list(ctx, refs))
	default:
		return err
	}
}

// audited runs a call, of a script that has audit.lua, with the entry of ctx, if there is one.
func (s *Store) audited(ctx context.Context, c *call, run func(context.Context, *call) error) error {
	var refs []catalog.Ref
	for _, doc := range catalog.AuditDocs(ctx, shard.Stripe(c.shard)<<8) {
		refs, c.keys, c.args = append(refs, doc.Ref), append(c.keys, s.key(c.shard, string(doc.Table))), append(c.args, doc.Name, doc.Value)
	}
	c.args = append(c.args, len(refs))
	return documents{s}.listing(ctx, refs, func() error { return run(ctx, c) })
}
