package redis

import (
	"context"
	"errors"

	goredis "github.com/redis/go-redis/v9"
)

var errUseSlots = errors.New("the topology is read from CLUSTER SLOTS")

// slotsTopology makes a Cluster's client learn the primaries from CLUSTER SLOTS, which it asks only
// when CLUSTER SHARDS has failed. SLOTS goes on naming a primary that has been marked as failed, so that
// primary's breaker stays open and the others serve. From SHARDS the client would refuse to name the
// primary (Redis 7), or would give its slots to a healthy one at random (Redis 8 and Valkey).
type slotsTopology struct{}

// DialHook implements goredis.Hook.
func (slotsTopology) DialHook(next goredis.DialHook) goredis.DialHook { return next }

// ProcessPipelineHook implements goredis.Hook.
func (slotsTopology) ProcessPipelineHook(next goredis.ProcessPipelineHook) goredis.ProcessPipelineHook {
	return next
}

// ProcessHook implements goredis.Hook. SHARDS is still sent, since the client reports the first error
// that it meets, and that must be the real one, such as a wrong password.
func (slotsTopology) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook {
	return func(ctx context.Context, cmd goredis.Cmder) error {
		err := next(ctx, cmd)
		if _, isShards := cmd.(*goredis.ClusterShardsCmd); isShards && err == nil {
			return errUseSlots
		}
		return err
	}
}
