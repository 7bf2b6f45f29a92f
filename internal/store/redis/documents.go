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

// documents implements catalog.Backend. A table is a hash in each shard. A listed table also has an index:
// a sorted set of all its names. The index is written first, and a name with no document is passed over.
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
	c := g.open[key]
	if c == nil || len(c.args) >= waveArgs/2 {
		c = g.start(sh, key)
		g.open[key] = c
		g.calls = append(g.calls, c)
	}
	return c
}

func (d documents) Read(ctx context.Context, refs ...catalog.Ref) ([][]byte, error) {
	reads := groupCommands("hmget")
	positions := make(map[*call][]int) // in refs, of the names that each call asks for
	for i, r := range refs {
		c := reads.callOn(d.table(r))
		c.args = append(c.args, r.Name)
		positions[c] = append(positions[c], i)
	}
	if err := d.link.doInWaves(ctx, reads.calls); err != nil {
		return nil, err
	}
	values := make([][]byte, len(refs))
	for c, at := range positions {
		texts := c.texts()
		if len(texts) != len(at) {
			return nil, c.unexpected()
		}
		for i, text := range texts {
			if text != "" {
				values[at[i]] = []byte(text)
			}
		}
	}
	return values, nil
}

func (d documents) Swap(ctx context.Context, writes []catalog.Write, events []outbox.Draft) (bool, error) {
	var added []catalog.Ref
	var removals []*call
	for _, w := range writes {
		if !w.Table.Listed() || w.Asserts() {
			continue
		}
		if w.Old == nil {
			added = append(added, w.Ref)
		} else if w.New == nil {
			sh, key := d.index(w.Table)
			removals = append(removals, command(sh, "zrem", key, w.Name))
		}
	}
	var done bool
	err := d.listAndWrite(ctx, added, func() (err error) {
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

// swapStripe makes the writes of one stripe. The last stripe's writes are the change itself, so only they
// carry the events and a deadline.
func (d documents) swapStripe(
	ctx context.Context, writes []catalog.Write, isLast bool, events []outbox.Draft,
) (done bool, err error) {
	var deadline int64
	if isLast {
		deadline, err = d.deadline(ctx, writes[0].Stripe().Shard())
		if err != nil {
			return false, err
		}
	} else {
		events = nil
	}
	c := d.withEvents(d.swapCall(ctx, writes, deadline), func() []outbox.Draft { return events })
	c.durable = true
	if err := d.write(ctx, c); err != nil {
		return false, err
	}
	if c.text() == "late" {
		return false, errTimeout
	}
	return c.text() == "ok", nil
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
		keys = append(keys, key)
		args = append(args, w.Name, w.Old, w.New)
	}
	return swapScript.call(stripe.Shard(), keys, args...)
}

func (d documents) Confirm(ctx context.Context, owner string) error {
	if d.opts.WaitReplicas == 0 {
		return nil
	}
	sh := shard.Of(owner)
	c := confirmScript.call(sh, []string{d.key(sh, "scratch")})
	c.durable = true
	return d.link.do(ctx, c)
}

func (d documents) Purge(ctx context.Context, refs []catalog.Ref) error {
	docs, names := groupCommands("hdel"), groupCommands("zrem")
	for _, r := range refs {
		deletion := docs.callOn(d.table(r))
		deletion.args = append(deletion.args, r.Name)
		unlisting := names.callOn(d.index(r.Table))
		unlisting.args = append(unlisting.args, r.Name)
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
	if err != nil {
		return nil, err
	}
	var names []string
	for name := range fields {
		r := catalog.Ref{Table: t, Name: name}
		if r.Owner() == owner {
			names = append(names, name)
		}
	}
	return names, nil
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
	names := groupCommands("zadd")
	versions := make(map[shard.Shard]*call)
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
	inserts := &grouper{
		start: func(sh shard.Shard, key string) *call { return insertScript.call(sh, []string{key}) },
	}
	insertErr := d.writeAll(ctx, inserts, docs)
	// The versions change even after an error, since some documents may have been written.
	versionErr := d.link.doInWaves(ctx, durably(slices.Collect(maps.Values(versions))))
	return errors.Join(insertErr, versionErr)
}

func (d documents) Scan(ctx context.Context, t catalog.Table, prefix, after string, n int) ([]catalog.Doc, error) {
	var docs []catalog.Doc
	for len(docs) < n {
		// Names are UTF-8, in which no byte is 0xff.
		names, err := d.Names(ctx, t, max(prefix, after), prefix+"\xff", n-len(docs))
		if err != nil {
			return nil, err
		}
		if len(names) == 0 {
			break
		}
		after = names[len(names)-1]
		refs := make([]catalog.Ref, len(names))
		for i, name := range names {
			refs[i] = catalog.Ref{Table: t, Name: name}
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
