package redis

import (
	"context"
	"errors"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
)

// ReadForeign returns the value of another application's key, or nil if it has no
// string there. It never reads a key of Tollgate's, under any prefix.
func (s *Store) ReadForeign(ctx context.Context, key string) ([]byte, error) {
	if strings.Contains(key, ":{") {
		return nil, nil
	}
	sh, err := s.link.shardBeside(ctx, key)
	if err != nil {
		return nil, err
	}
	// Unlike GET, this answers nil for a key of another type.
	c := command(sh, "mget", key)
	if err := s.link.do(ctx, c); err != nil {
		return nil, err
	}
	if values := c.texts(); len(values) == 1 && values[0] != "" {
		return []byte(values[0]), nil
	}
	return nil, nil
}

// shardBeside returns a shard whose primary also has the key.
func (l *link) shardBeside(ctx context.Context, key string) (shard.Shard, error) {
	cluster, ok := (*l.client.Load()).(*goredis.ClusterClient)
	if !ok || l.routes[0].Load().client.Load() == nil {
		return 0, nil
	}
	primary, err := cluster.MasterForKey(ctx, key) // from memory, since the routes are known
	if err != nil {
		return 0, err
	}
	for sh := range l.routes {
		if l.routes[sh].Load().client.Load() == primary {
			return shard.Shard(sh), nil
		}
	}
	return 0, errors.New("the key's primary holds none of our shards")
}
