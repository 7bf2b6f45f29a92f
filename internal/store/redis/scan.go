package redis

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
)

// scanCount is how much one call of a scan reads.
const scanCount = 1000

// maxScans bounds how often a scan starts, when Redis may have been replaced in the middle of it.
const maxScans = 3

// place is where a key is: its shard, and its name after the kind that was scanned for.
type place struct {
	shard shard.Shard
	name  string
}

// scan gives, a batch at a time, the keys whose names start with kind. One may come twice.
func (s *Store) scan(ctx context.Context, kind string, each func([]place) error) error {
	for _, sh := range s.link.primaries() {
		if err := s.scanServer(ctx, sh, s.opts.Prefix+":{??}:"+kind+"*", kind, each); err != nil {
			return err
		}
	}
	return nil
}

// scanServer is scan for the keys that match a pattern, on the primary of a shard.
func (s *Store) scanServer(ctx context.Context, sh shard.Shard, pattern, kind string, each func([]place) error) error {
	for cursor := ""; cursor != "0"; {
		c := command(sh, "scan", cmp.Or(cursor, "0"), "match", pattern, "count", scanCount)
		if err := errors.Join(s.link.do(ctx, c), ctx.Err()); err != nil {
			return err
		}
		if len(c.lists()) != 2 {
			return c.unexpected()
		}
		var places []place
		for _, key := range c.lists()[1] {
			n, _ := strconv.ParseUint(key[len(s.opts.Prefix)+2:][:2], 16, 8) // the pattern has placed them
			places = append(places, place{shard.Shard(n), key[len(s.key(0, kind)):]})
		}
		if err := each(places); err != nil {
			return err
		}
		cursor = c.texts()[0]
	}
	return nil
}

// readHash returns those fields of a hash whose names match a pattern. It reads a part at a time.
func (s *Store) readHash(ctx context.Context, sh shard.Shard, key, pattern string) (map[string]string, error) {
	fields := make(map[string]string)
	for cursor, starts := "", 1; cursor != "0"; {
		c := command(sh, "hscan", key, cmp.Or(cursor, "0"), "match", pattern, "count", scanCount)
		if err := errors.Join(s.link.do(ctx, c), ctx.Err()); err != nil {
			return nil, err
		}
		if len(c.lists()) != 2 {
			return nil, c.unexpected()
		}
		addPairs(fields, c.lists()[1])
		switch {
		case cursor == "" || !c.interrupted:
			cursor = c.texts()[0]
		case starts == maxScans:
			return nil, errMoved
		default: // a cursor means nothing to another process
			cursor, starts = "", starts+1
		}
	}
	return fields, nil
}

// addPairs adds names and values that come in turn.
func addPairs(fields map[string]string, pairs []string) map[string]string {
	for pair := range slices.Chunk(pairs, 2) {
		fields[pair[0]] = pair[1]
	}
	return fields
}

var errMoved = errors.New("a primary restarted or failed over, or a slot moved, so keys may have been missed: try again")

// unmoved repeats a scan until no primary has been replaced in its course.
func (s *Store) unmoved(ctx context.Context, scan func() error) error {
	for range maxScans {
		before := s.layout(ctx)
		if err := scan(); err != nil || s.layout(ctx) == before {
			return err
		}
	}
	return errMoved
}

// hasMoved reports whether a scan that began under a layout may have missed keys.
func (s *Store) hasMoved(ctx context.Context, before string) bool {
	after := s.layout(ctx)
	return after != before || strings.Contains(after, "[")
}

// layout names each primary's process and its slots, as far as it tells. A slot that
// is moving is in square brackets. A primary that refuses INFO is taken for a new one after each outage.
func (s *Store) layout(ctx context.Context) string {
	var primaries []string
	for _, sh := range s.link.primaries() {
		info, nodes := command(sh, "info", "server"), command(sh, "cluster", "nodes")
		var facts []string
		if s.link.do(ctx, info) == nil {
			_, id, _ := strings.Cut(info.text(), "run_id:")
			facts = strings.SplitN(id, "\r\n", 2)[:1]
		} else if work := longwork.Of(ctx); work != nil {
			facts = []string{strconv.FormatInt(work.Outages.Load(), 10)}
		}
		if s.opts.Mode == Cluster && s.link.do(ctx, nodes) == nil {
			_, own, _ := strings.Cut(nodes.text(), "myself")
			_, slots, _ := strings.Cut(strings.SplitN(own, "\n", 2)[0], "connected")
			facts = append(facts, slots)
		}
		primaries = append(primaries, strings.Join(facts, " "))
	}
	slices.Sort(primaries)
	return strings.Join(primaries, "\n")
}
