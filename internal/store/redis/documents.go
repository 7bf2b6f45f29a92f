package redis

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/catalog"
)

var (
	swapScript    = loadScript("clock", "outbox", "swap")
	insertScript  = loadScript("insert")
	confirmScript = loadScript("confirm")
)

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
	if t.Placed() {
		sh = placedIndexes
	}
	return sh, d.key(sh, string(t)+":index")
}

// grouper packs work on many documents into few calls: one for each Redis key, unless
// that would be long.
type grouper struct {
	start func(sh shard.Shard, key string) *call
	open  map[string]*call
	calls []*call
}

func groupCommands(name string) *grouper {
	return &grouper{start: func(sh shard.Shard, key string) *call { return command(sh, name, key) }}
}

// callOn returns a call on a key that has room for more arguments.
func (g *grouper) callOn(sh shard.Shard, key string) *call {
	if g.open == nil {
		g.open = make(map[string]*call)
	}
	if c := g.open[key]; c == nil || len(c.args) >= waveArgs/2 {
		g.open[key] = g.start(sh, key)
		g.calls = append(g.calls, g.open[key])
	}
	return g.open[key]
}

func (d documents) Read(ctx context.Context, refs ...catalog.Ref) ([][]byte, error) {
	reads, wanted := groupCommands("hmget"), make(map[*call][]int)
	for i, r := range refs {
		c := reads.callOn(d.table(r))
		c.args, wanted[c] = append(c.args, r.Name), append(wanted[c], i)
	}
	if err := d.link.doInWaves(ctx, reads.calls); err != nil {
		return nil, err
	}
	values := make([][]byte, len(refs))
	for c, places := range wanted {
		texts := c.texts()
		if len(texts) != len(places) {
			return nil, c.unexpected()
		}
		for i, text := range texts {
			if text != "" {
				values[places[i]] = []byte(text)
			}
		}
	}
	return values, nil
}

func (d documents) Swap(ctx context.Context, writes []catalog.Write, events []outbox.Draft) (bool, error) {
	var added []catalog.Ref
	var removals []*call
	for _, w := range writes {
		switch sh, key := d.index(w.Table); {
		case !w.Table.Listed() || w.Asserts():
		case w.Old == nil:
			added = append(added, w.Ref)
		case w.New == nil:
			removals = append(removals, command(sh, "zrem", key, w.Name))
		}
	}
	var done bool
	err := d.listing(ctx, added, func() (err error) {
		done, err = d.swapStripes(ctx, writes, events)
		return err
	})
	if done && err == nil {
		_ = d.link.do(ctx, removals...) // a name that stays is passed over
	}
	return done, err
}

func (d documents) swapStripes(ctx context.Context, writes []catalog.Write, events []outbox.Draft) (bool, error) {
	for len(writes) > 0 {
		n := slices.IndexFunc(writes, func(w catalog.Write) bool { return w.Stripe() != writes[0].Stripe() })
		if n < 0 {
			n = len(writes)
		}
		if done, err := d.swapStripe(ctx, writes[:n], n == len(writes), events); !done {
			return false, err
		}
		writes = writes[n:]
	}
	return true, nil
}

// swapStripe makes the writes of one stripe. Those of the last are the change itself.
func (d documents) swapStripe(ctx context.Context, writes []catalog.Write, last bool, events []outbox.Draft) (done bool, err error) {
	var deadline int64
	if !last {
		events = nil
	} else if deadline, err = d.deadline(ctx, writes[0].Stripe().Shard()); err != nil {
		return false, err
	}
	c := d.withEvents(d.swapCall(ctx, writes, deadline), func() []outbox.Draft { return events })
	c.durable = true
	switch err := d.write(ctx, c); {
	case err != nil:
		return false, err
	case c.text() == "late":
		return false, errTimeout
	default:
		return c.text() == "ok", nil
	}
}

func (d documents) swapCall(ctx context.Context, writes []catalog.Write, deadline int64) *call {
	stripe := writes[0].Stripe()
	var version string
	if slices.ContainsFunc(writes, catalog.Write.Outdates) {
		version = d.token()
	}
	receipt, _ := d.receipt(stripe.Shard())
	keys := []string{receipt, d.key(stripe.Shard(), "version")}
	args := []any{d.changeLife(ctx).Milliseconds(), version, d.changesChannel(), int(stripe), deadline}
	for _, w := range writes {
		_, key := d.table(w.Ref)
		keys, args = append(keys, key), append(args, w.Name, w.Old, w.New)
	}
	return swapScript.call(stripe.Shard(), keys, args...)
}

func (d documents) Confirm(ctx context.Context, owner string) error {
	if d.opts.WaitReplicas == 0 {
		return nil
	}
	sh := shard.Of(owner)
	c := confirmScript.call(sh, []string{d.key(sh, "probe")})
	c.durable = true
	return d.link.do(ctx, c)
}

func (d documents) Purge(ctx context.Context, refs []catalog.Ref) error {
	docs, names := groupCommands("hdel"), groupCommands("zrem")
	for _, r := range refs {
		for _, c := range []*call{docs.callOn(d.table(r)), names.callOn(d.index(r.Table))} {
			c.args = append(c.args, r.Name)
		}
	}
	if err := d.link.doInWaves(ctx, durably(docs.calls)); err != nil {
		return err
	}
	return d.link.doInWaves(ctx, durably(names.calls))
}

func (d documents) Names(ctx context.Context, t catalog.Table, after, before string, n int) ([]string, error) {
	sh, key := d.index(t)
	c := command(sh, "zrangebylex", key, "("+after, "("+before, "limit", 0, n)
	if err := d.link.do(ctx, c); err != nil {
		return nil, err
	}
	return c.texts(), nil
}

func (d documents) Owned(ctx context.Context, t catalog.Table, owner string) ([]string, error) {
	sh, key := d.table(catalog.Ref{Table: t, Name: owner})
	fields, err := d.readHash(ctx, sh, key, "*")
	maps.DeleteFunc(fields, func(name, _ string) bool { return catalog.Ref{Name: name}.Owner() != owner })
	return slices.Collect(maps.Keys(fields)), err
}

func (d documents) Overwrite(ctx context.Context, docs []catalog.Doc) error {
	return d.writeAll(ctx, groupCommands("hset"), docs)
}

func (d documents) writeAll(ctx context.Context, writes *grouper, docs []catalog.Doc) error {
	for _, doc := range docs {
		c := writes.callOn(d.table(doc.Ref))
		c.args = append(c.args, doc.Name, doc.Value)
	}
	return d.link.doInWaves(ctx, durably(writes.calls))
}

// Insert announces nothing. Other nodes see each shard's new version at their next check.
func (d documents) Insert(ctx context.Context, docs []catalog.Doc, outdates bool) error {
	names, versions := groupCommands("zadd"), make(map[shard.Shard]*call)
	for _, doc := range docs {
		if doc.Table.Listed() {
			c := names.callOn(d.index(doc.Table))
			c.args = append(c.args, 0, doc.Name)
		}
		if sh := doc.Stripe().Shard(); outdates && versions[sh] == nil {
			versions[sh] = command(sh, "set", d.key(sh, "version"), d.token())
		}
	}
	if err := d.link.doInWaves(ctx, durably(names.calls)); err != nil {
		return err
	}
	inserts := &grouper{start: func(sh shard.Shard, key string) *call { return insertScript.call(sh, []string{key}) }}
	return errors.Join(d.writeAll(ctx, inserts, docs), d.link.doInWaves(ctx, durably(slices.Collect(maps.Values(versions)))))
}

func (d documents) Scan(ctx context.Context, t catalog.Table, prefix, after string, n int) ([]catalog.Doc, error) {
	var docs []catalog.Doc
	for len(docs) < n {
		// Names are UTF-8, in which no byte is 0xff.
		names, err := d.Names(ctx, t, max(prefix, after), prefix+"\xff", n-len(docs))
		if err != nil {
			return nil, err
		}
		var refs []catalog.Ref
		for _, name := range names {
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
