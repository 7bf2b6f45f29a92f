package redis

import (
	"context"
	"strconv"
	"sync"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/limit"
)

const (
	// refuseLocallyFor bounds how long a refusal is repeated without asking Redis, and
	// so how long a reset on another node takes to show.
	refuseLocallyFor = 250 * time.Millisecond
	// straggleFor is longer than TCP goes on resending for a connection that has been closed.
	straggleFor = 3 * time.Minute
	// maxRefusals bounds those that are remembered for a shard.
	maxRefusals = 256
)

var unspendScript = loadScript("window", "unspend")

// refusals spares Redis the work of a shard's callers who are over their limits.
type refusals struct {
	mu sync.Mutex
	of map[limit.Counter]refusal
}

// refusal holds at least until its reset, since time alone makes room.
type refusal struct {
	limit.Decision
	spend limit.Spend
	// asked is no later than the decision.
	asked time.Time
}

func (s *Store) windowKey(c limit.Counter, l limit.Limit) string {
	var room [keyRoom]byte
	key := append(s.appendKey(room[:0], shard.Shard(c[0]), "w:", c[1:]), ':')
	return string(strconv.AppendInt(key, l.Window.Milliseconds(), 10))
}

func (s *Store) appendWindowKeys(keys []string, spend *limit.Spend) []string {
	for _, l := range spend.Limits {
		keys = append(keys, s.windowKey(spend.Counter, l))
	}
	return keys
}

// packSpend appends a spend as window.lua describes it.
func packSpend(b []byte, spend *limit.Spend) []byte {
	b = packDoubles(b, spend.Cost)
	for _, l := range spend.Limits {
		b = packDoubles(b, l.Requests, l.Window.Microseconds())
	}
	return b
}

// decide returns the decision for the request in a place among equal requests, from the numbers of spend.lua.
func decide(spend *limit.Spend, numbers []int64, place int64) limit.Decision {
	admitted := numbers[0]
	d := limit.Decision{Allowed: place < admitted, At: time.UnixMicro(numbers[1])}
	for i, l := range spend.Limits {
		used, reset := numbers[2+3*i], numbers[4+3*i]
		if d.Allowed {
			used, reset = usedAfter(spend, numbers, place, i), numbers[3+3*i]
		}
		d.Observe(l, used, time.Duration(reset)*time.Microsecond)
	}
	return d
}

// usedAfter returns what was used of a spend's ith limit once the request in that place had been admitted.
func usedAfter(spend *limit.Spend, numbers []int64, place int64, i int) int64 {
	return numbers[2+3*i] - (numbers[0]-1-place)*spend.Cost
}

// repeat returns the refusal of an equal spend, if that still holds.
func (rs *refusals) repeat(spend limit.Spend, now time.Time) (limit.Decision, bool) {
	rs.mu.Lock()
	r, ok := rs.of[spend.Counter]
	rs.mu.Unlock()
	if !ok || now.Sub(r.asked) >= min(r.Reset, refuseLocallyFor) || !r.spend.Equal(spend) {
		return limit.Decision{}, false
	}
	// It stays the decision of its own time, so a client that waits for Reset has waited enough.
	return r.Decision, true
}

func (rs *refusals) remember(r refusal) {
	if r.spend.Cost == 0 {
		return
	}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.of == nil || len(rs.of) >= maxRefusals {
		rs.of = make(map[limit.Counter]refusal)
	}
	rs.of[r.spend.Counter] = r
}

func (s *Store) forgetRefusal(c limit.Counter) {
	rs := &s.refusals[c[0]]
	rs.mu.Lock()
	defer rs.mu.Unlock()
	delete(rs.of, c)
}

// Unspend implements limit.Store.
func (s *Store) Unspend(ctx context.Context, spend limit.Spend, at time.Time) error {
	defer s.forgetRefusal(spend.Counter)
	sh := shard.Shard(spend.Counter[0])
	receipt, ttl := s.receipt(sh)
	ttl = max(ttl, straggleFor.Milliseconds()) // a second run would let one too many in
	keys := s.appendWindowKeys([]string{receipt}, &spend)
	return s.link.do(ctx, unspendScript.call(sh, keys, ttl, packSpend(nil, &spend), at.UnixMicro()))
}

// ResetLimits implements limit.Store.
func (s *Store) ResetLimits(ctx context.Context, counter limit.Counter, limits []limit.Limit) error {
	defer s.forgetRefusal(counter)
	c := command(shard.Shard(counter[0]), "del")
	c.durable = true
	for _, l := range limits {
		c.args = append(c.args, s.windowKey(counter, l))
	}
	return s.link.do(ctx, c)
}
