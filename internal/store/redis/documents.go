package redis

import (
	"context"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/shard"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

var swapScript = loadScript("outbox", "swap")

// documents implements catalog.Backend. A table is a hash in each shard. One that
// is listed also has a sorted set of all its names, which is written first: a
// name with no document is passed over.
type documents struct{ *Store }

func (d documents) table(r catalog.Ref) (shard.Shard, string) {
	sh := r.Stripe().Shard()
	return sh, d.key(sh, string(r.Table))
}

func (d documents) index(t catalog.Table) (shard.Shard, string) {
	sh := shard.Of(string(t))
	return sh, d.key(sh, string(t)+":index")
}

func (d documents) Read(ctx context.Context, refs ...catalog.Ref) ([][]byte, error) {
	calls := make([]*call, len(refs))
	for i, r := range refs {
		sh, key := d.table(r)
		calls[i] = command(sh, "hget", key, r.Name)
	}
	if err := d.link.do(ctx, calls...); err != nil {
		return nil, err
	}
	values := make([][]byte, len(refs))
	for i, c := range calls {
		if c.reply != nil {
			values[i] = []byte(c.text())
		}
	}
	return values, nil
}

func (d documents) Swap(ctx context.Context, writes []catalog.Write, events []outbox.Draft) (bool, error) {
	var additions, removals []*call
	for _, w := range writes {
		switch sh, key := d.index(w.Table); {
		case !w.Table.Listed():
		case w.Old == nil:
			additions = append(additions, command(sh, "zadd", key, 0, w.Name))
		case w.New == nil:
			removals = append(removals, command(sh, "zrem", key, w.Name))
		}
	}
	if err := d.link.do(ctx, additions...); err != nil {
		return false, err
	}
	for len(writes) > 0 {
		n := slices.IndexFunc(writes, func(w catalog.Write) bool { return w.Owner() != writes[0].Owner() })
		if n < 0 {
			n = len(writes)
		}
		c := d.emitting(d.swapCall(writes[:n]), func() []outbox.Draft {
			if n < len(writes) {
				return nil
			}
			return events
		})
		if err := d.write(ctx, c); err != nil || c.text() != "ok" {
			return false, err
		}
		writes = writes[n:]
	}
	_ = d.link.do(ctx, removals...) // a name that stays is passed over
	return true, nil
}

// swapCall makes the writes of one owner.
func (d documents) swapCall(writes []catalog.Write) *call {
	stripe := writes[0].Stripe()
	var version string
	if slices.ContainsFunc(writes, catalog.Write.Outdates) {
		version = d.token()
	}
	receipt, ttl := d.receipt(stripe.Shard())
	keys := []string{receipt, d.key(stripe.Shard(), "version")}
	args := []any{ttl, version, d.changesChannel(), int(stripe)}
	for _, w := range writes {
		_, key := d.table(w.Ref)
		keys, args = append(keys, key), append(args, w.Name, w.Old, w.New)
	}
	return swapScript.call(stripe.Shard(), keys, args...)
}

func (d documents) Overwrite(ctx context.Context, docs []catalog.Doc) error {
	byKey := make(map[string]*call)
	var calls []*call
	for _, doc := range docs {
		sh, key := d.table(doc.Ref)
		if byKey[key] == nil {
			byKey[key] = command(sh, "hset", key)
			calls = append(calls, byKey[key])
		}
		byKey[key].args = append(byKey[key].args, doc.Name, doc.Value)
	}
	return d.link.do(ctx, calls...)
}

func (d documents) Scan(ctx context.Context, t catalog.Table, prefix, after string, n int) ([]catalog.Doc, error) {
	var docs []catalog.Doc
	for len(docs) < n {
		sh, key := d.index(t)
		// Names are UTF-8, in which no byte is 0xff.
		c := command(sh, "zrangebylex", key, "["+max(prefix, after+"\x00"), "("+prefix+"\xff", "limit", 0, n-len(docs))
		if err := d.link.do(ctx, c); err != nil {
			return nil, err
		}
		var refs []catalog.Ref
		for _, name := range c.texts() {
			refs, after = append(refs, catalog.Ref{Table: t, Name: name}), name
		}
		if len(refs) == 0 {
			break
		}
		values, err := d.Read(ctx, refs...)
		if err != nil {
			return nil, err
		}
		for i, value := range values {
			if value != nil {
				docs = append(docs, catalog.Doc{Ref: refs[i], Value: value})
			}
		}
	}
	return docs, nil
}
