package redis

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
)

// Hosted Redis bills for each command, so once all commands were allowed, they are not tried again for this long.
const allowedFor = 10 * time.Second

// These are harmless uses of each command that the store sends, in a script or not.
// $ starts the name of a scratch key.
var (
	requestCommands = []string{
		"time", "eval return 0", "evalsha 0000000000000000000000000000000000000000 0",
		"set $text 1", "get $text", "mget $text", "exists $text", "pexpire $text 1000", "pttl $text",
		"hset $hash a 1", "hget $hash a", "hmget $hash a", "hincrby $hash a 1", "hstrlen $hash a", "hdel $hash a",
		"rpush $list a", "lindex $list 0", "lrange $list 0 0", "lset $list 0 b", "ltrim $list 1 0",
		"zadd $ranks 1 a", "zscore $ranks a", "zcount $ranks 0 1", "zrangebyscore $ranks 0 1",
		"zremrangebyscore $ranks 0 0", "zrem $ranks a",
		"sadd $set a", "sismember $set a", "srem $set a",
		"xadd $stream maxlen 0 * a 1", "xlen $stream",
		"del $text $hash $list $ranks $set $stream",
	}
	operatorCommands = []string{
		"getset $text 1", "expire $text 1",
		"hsetnx $hash a 1", "hgetall $hash", "hscan $hash 0", "sscan $set 0", "scan 0 count 1",
		"zrange $ranks 0 0", "zrangebylex $ranks - +", "zrevrangebyscore $ranks 1 0",
		"xrange $stream - +", "xdel $stream 1-1", "unlink $text $hash",
	}
)

// permissions remembers when each primary last allowed every command.
type permissions struct{ allowedAt sync.Map }

// forbidden is the commands that a primary refuses, by what needs them.
type forbidden struct{ requests, operators, announcements []string }

// checkPermissions returns an error if Redis forbids a command that requests need, and warnings for the rest.
func (s *Store) checkPermissions(ctx context.Context) (warnings []string, err error) {
	for srv, sh := range s.link.primaries() {
		if srv.breaker.check() != nil {
			continue
		}
		if at, ok := s.link.permissions.allowedAt.Load(sh); ok && time.Since(at.(time.Time)) < allowedFor {
			continue
		}
		f, answered := s.tryCommands(ctx, srv.client.Load(), sh)
		warnings, err := f.explain()
		if err != nil || len(warnings) > 0 {
			return warnings, err
		}
		if answered {
			s.link.permissions.allowedAt.Store(sh, time.Now())
		}
	}
	return nil, nil
}

func (f forbidden) explain() (warnings []string, err error) {
	say := func(commands []string, outcome string) string {
		return fmt.Sprintf("Redis forbids or lacks %s, so %s", strings.Join(commands, ", "), outcome)
	}
	if len(f.operators) > 0 {
		warnings = append(warnings, say(f.operators, "some admin changes, listings, reports, exports or events fail"))
	}
	if len(f.announcements) > 0 {
		warnings = append(warnings, say(f.announcements, "a change takes up to 2 s to reach the other nodes"))
	}
	if len(f.requests) > 0 {
		err = errors.New(say(f.requests, "requests fail"))
	}
	return warnings, err
}

// tryCommands goes past the queues, which would log each refusal.
func (s *Store) tryCommands(ctx context.Context, client *goredis.Client, sh shard.Shard) (f forbidden, answered bool) {
	ctx, cancel := context.WithTimeout(ctx, s.opts.connectTimeout())
	defer cancel()
	pipe := client.Pipeline()
	queue := func(uses ...string) (cmds []*goredis.Cmd) {
		for _, use := range uses {
			var args []any
			for word := range strings.FieldsSeq(use) {
				args = append(args, strings.Replace(word, "$", s.key(sh, "probe:"), 1))
			}
			cmds = append(cmds, pipe.Do(ctx, args...))
		}
		return cmds
	}
	// Nodes ignore an empty announcement.
	announcements := []*goredis.Cmd{pipe.Do(ctx, "publish", s.eventsChannel(), "")}
	operators := queue(operatorCommands...)
	requests := queue(requestCommands...)
	if s.opts.WaitReplicas > 0 {
		requests = append(requests, queue("wait 0 1")...)
	}
	_, _ = pipe.Exec(ctx) // each command has its own error
	f = forbidden{
		requests:      refusedAmong(requests),
		operators:     refusedAmong(operators),
		announcements: refusedAmong(announcements),
	}
	if s.watch.mayNotListen.Load() {
		f.announcements = append(f.announcements, "SUBSCRIBE")
	}
	return f, !isBroken(requests[len(requests)-1].Err())
}

func refusedAmong(cmds []*goredis.Cmd) (names []string) {
	for _, cmd := range cmds {
		if isForbidden(cmd.Err()) {
			names = append(names, strings.ToUpper(cmd.Name()))
		}
	}
	return names
}

// isForbidden reports whether an ACL has refused a command, or the server has none by its name.
func isForbidden(err error) bool { return hasCode(err, "NOPERM", "unknown command") }

// isForbiddenInScript knows the wording of Redis 6.2 and 7.0, and the wording of later versions.
func isForbiddenInScript(err error) bool {
	return mentions(err, "user executing the script can't", "ACL failure")
}
