package redis

import (
	"context"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
)

// Hosted Redis bills for each command, so an idle node must not ask 256 shards in turn
// whether they have work. On a single server, one command asks them all.

var allShards = func() (all []shard.Shard) {
	for sh := range shard.Count {
		all = append(all, shard.Shard(sh))
	}
	return all
}()

// across runs a command on the named keys of some shards: in one call if the server allows
// that, or else in one for each shard. It returns the calls that were answered.
func (s *Store) across(ctx context.Context, name string, shards []shard.Shard, keys ...string) ([]*call, error) {
	var calls []*call
	crossSlot := s.crossSlot.Load()
	for _, sh := range shards {
		if crossSlot || calls == nil {
			calls = append(calls, command(sh, name))
		}
		c := calls[len(calls)-1]
		for _, key := range keys {
			c.args = append(c.args, s.key(sh, key))
		}
	}
	answered, err := s.link.doEach(ctx, calls)
	if !crossSlot && hasCode(err, "CROSSSLOT") { // a proxy in front of a Cluster
		s.crossSlot.Store(true)
		return s.across(ctx, name, shards, keys...)
	}
	return answered, err
}

// countKeys returns how many of the named keys there are in some shards.
func (s *Store) countKeys(ctx context.Context, shards []shard.Shard, keys ...string) (n int64, err error) {
	answered, err := s.across(ctx, "exists", shards, keys...)
	for _, c := range answered {
		n += c.integer()
	}
	return n, err
}

// occupancy is which shards had any of some keys when they were last looked for, and how many keys they had.
type occupancy struct {
	shards []shard.Shard
	keys   int64
}

// occupied returns the shards that have any of the named keys, and may return some that
// have none. With an error, it leaves out the shards of a primary that is out.
func (s *Store) occupied(ctx context.Context, keys ...string) ([]shard.Shard, error) {
	question := strings.Join(keys, " ")
	if !s.crossSlot.Load() {
		// Two commands tell whether the last answer still holds.
		stored, _ := s.occupancy.Load(question)
		last, _ := stored.(occupancy)
		others := slices.DeleteFunc(slices.Clone(allShards), func(sh shard.Shard) bool {
			return slices.Contains(last.shards, sh)
		})
		added, err := s.countKeys(ctx, others, keys...)
		if err != nil {
			return nil, err
		}
		kept, err := s.countKeys(ctx, last.shards, keys...)
		if err != nil {
			return last.shards, err
		}
		if added == 0 && kept == last.keys {
			return last.shards, nil
		}
	}
	found, err := s.askEachShard(ctx, keys)
	s.occupancy.Store(question, found)
	return found.shards, err
}

// askEachShard finds the occupancy of the named keys, with a command for each shard.
func (s *Store) askEachShard(ctx context.Context, keys []string) (occupancy, error) {
	calls := make([]*call, shard.Count)
	for i, sh := range allShards {
		calls[i] = command(sh, "exists")
		for _, key := range keys {
			calls[i].args = append(calls[i].args, s.key(sh, key))
		}
	}
	answered, err := s.link.doEach(ctx, calls)
	var found occupancy
	for _, c := range answered {
		if n := c.integer(); n > 0 {
			found.shards = append(found.shards, c.shard)
			found.keys += n
		}
	}
	slices.Sort(found.shards)
	return found, err
}
