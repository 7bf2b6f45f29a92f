package redis

import (
	"context"
	"errors"
	"slices"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/caddy-tollgate/tollgate/internal/store"
)

// Health implements store.Store.
func (s *Store) Health(ctx context.Context) store.Health {
	health := store.Health{Kind: "redis " + s.opts.Mode}
	for srv := range s.link.primaries() {
		health.Err = errors.Join(health.Err, srv.breaker.check())
	}
	for _, err := range s.link.probeAll(ctx, func(srv *server) bool { return srv.breaker.check() == nil }) {
		health.Err = errors.Join(health.Err, err)
	}
	if health.Err == nil {
		health.Warnings, health.Err = s.checkPermissions(ctx)
	}
	health.Warnings = append(health.Warnings, s.link.continuity.warnings()...)
	if health.Err == nil {
		health.Err = s.checkRoom(ctx)
		health.Warnings = append(health.Warnings, s.durability(ctx)...)
		_ = s.holdings.share(ctx, true) // after a failure, the count is only a little behind
		s.readRoom(ctx)
	}
	health.OpenBreakers = s.openBreakers()
	return health
}

// checkRoom makes a write on each primary that, unlike the probe's, needs memory.
func (s *Store) checkRoom(ctx context.Context) error {
	var calls []*call
	for _, sh := range s.link.primaries() {
		calls = append(calls, command(sh, "set", s.key(sh, "scratch"), 1, "px", 1000))
	}
	err := s.link.do(ctx, calls...)
	if err != nil && strings.HasPrefix(err.Error(), "OOM") {
		return errors.New("the memory of Redis is at maxmemory, so new keyed and metered requests get 503")
	}
	return err
}

// openBreakers returns how many primaries are being skipped.
func (s *Store) openBreakers() (n int) {
	for srv := range s.link.primaries() {
		if srv.breaker.check() != nil {
			n++
		}
	}
	return n
}

// warnOfSettings logs the warnings that it did not log last time.
func (s *Store) warnOfSettings(ctx context.Context) {
	warnings, err := s.checkPermissions(ctx)
	if err != nil {
		warnings = append(warnings, err.Error())
	}
	s.link.permissions.allowedAt.Clear() // so that the next call of Health checks the permissions anew
	warnings = append(warnings, s.durability(ctx)...)
	for _, warning := range warnings {
		if !slices.Contains(s.warned, warning) {
			s.log.Warn(warning)
		}
	}
	s.warned = warnings
}

// durability says how the primaries that are up could lose what they have acknowledged.
func (s *Store) durability(ctx context.Context) (warnings []string) {
	ctx, cancel := context.WithTimeout(ctx, s.opts.connectTimeout())
	defer cancel()
	for srv := range s.link.primaries() {
		if srv.breaker.check() == nil {
			warnings = append(warnings, s.durabilityOf(ctx, srv.client.Load())...)
		}
	}
	slices.Sort(warnings)
	return slices.Compact(warnings)
}

// durabilityOf reads what it can from INFO, which managed services allow, and only the rest from CONFIG.
func (s *Store) durabilityOf(ctx context.Context, client *goredis.Client) (warnings []string) {
	const risk = ", so a keyed request could run twice or a charge be lost"
	info := client.InfoMap(ctx)
	policy := info.Item("Memory", "maxmemory_policy")
	aof := info.Item("Persistence", "aof_enabled")
	fsync := client.ConfigGet(ctx, "appendfsync").Val()["appendfsync"]

	if policy != "" && policy != "noeviction" {
		warnings = append(warnings, "Redis may evict records under maxmemory-policy "+policy+risk+": set noeviction")
	}
	if aof == "0" {
		warnings = append(warnings, "Redis has no AOF, and forgets at a restart"+risk+": set appendonly yes")
	} else if fsync == "no" {
		warnings = append(warnings, "Redis never syncs its AOF"+risk+": set appendfsync always")
	}
	replicas := integer(info.Item("Replication", "connected_slaves"))
	switch {
	case replicas > 0 && s.opts.WaitReplicas == 0:
		warnings = append(warnings,
			"a failover, even a planned one, loses the latest writes"+risk+": set wait_replicas")
	case replicas < s.opts.WaitReplicas && info.Err() == nil:
		warnings = append(warnings,
			"Redis has fewer replicas than wait_replicas, so keyed requests, charges and admin changes fail")
	}
	used, limit := integer(info.Item("Memory", "used_memory")), integer(info.Item("Memory", "maxmemory"))
	if limit > 0 && used >= limit/20*19 {
		warnings = append(warnings, "Redis is within 5% of maxmemory, at which new keyed and metered requests get 503")
	}
	if policy == "" || aof == "" || fsync == "" {
		warnings = append(warnings, "could not tell whether Redis keeps what it acknowledges, "+
			"as it did not answer CONFIG or INFO: check that it syncs an AOF and does not evict")
	}
	return warnings
}
