package redis

import (
	"context"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/shard"
)

var (
	spendScript   = loadScript("window", "spend")
	unspendScript = loadScript("window", "unspend")
)

func (s *Store) windowKey(c limit.Counter, l limit.Limit) string {
	return s.spaces[c[0]] + "w:" + encodeID(c[1:]) + ":" + strconv.FormatInt(l.Window.Milliseconds(), 10)
}

// limitCall lays out the keys and arguments that spend.lua and unspend.lua share.
func (s *Store) limitCall(script *script, spend limit.Spend, at int64) *call {
	sh := shard.Shard(spend.Counter[0])
	receipt, ttl := s.receipt(sh)
	keys := append(make([]string, 0, 1+len(spend.Limits)), receipt)
	args := append(make([]any, 0, 3+2*len(spend.Limits)), ttl, spend.Cost, at)
	for _, l := range spend.Limits {
		keys, args = append(keys, s.windowKey(spend.Counter, l)), append(args, l.Requests, l.Window.Microseconds())
	}
	return script.call(sh, keys, args...)
}

// Spend implements limit.Store.
func (s *Store) Spend(ctx context.Context, spend limit.Spend) (limit.Decision, error) {
	c := s.limitCall(spendScript, spend, 0)
	if err := s.link.do(ctx, c); err != nil {
		return limit.Decision{}, err
	}
	reply := c.doubles()
	if len(reply) != 2*(1+len(spend.Limits)) {
		return limit.Decision{}, c.unexpected()
	}
	d := limit.Decision{Allowed: reply[0] == 1, At: time.UnixMicro(reply[1])}
	for i, l := range spend.Limits {
		d.Observe(l, reply[2+2*i], time.Duration(reply[3+2*i])*time.Microsecond)
	}
	return d, nil
}

// Unspend implements limit.Store.
func (s *Store) Unspend(ctx context.Context, spend limit.Spend, at time.Time) error {
	return s.link.do(ctx, s.limitCall(unspendScript, spend, at.UnixMicro()))
}

// ResetLimits implements limit.Store.
func (s *Store) ResetLimits(ctx context.Context, counter limit.Counter, limits []limit.Limit) error {
	c := command(shard.Shard(counter[0]), "del")
	for _, l := range limits {
		c.args = append(c.args, s.windowKey(counter, l))
	}
	return s.link.do(ctx, c)
}
