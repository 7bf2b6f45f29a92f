package redis

import (
	"context"
	"strconv"
	"sync"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/store/shard"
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

var (
	spendScript   = loadScript("window", "spend")
	unspendScript = loadScript("window", "unspend")
)

// spenders spares Redis the work of a shard's busiest callers.
type spenders struct {
	mu sync.Mutex
	// waiting holds the groups whose calls have not been sent yet.
	waiting  map[limit.Counter]*group
	refusals map[limit.Counter]refusal
}

// group is equal requests that one script decides, in their order of arrival.
type group struct {
	spend    limit.Spend
	size     int64
	deadline time.Time

	done     chan struct{}
	answered time.Time
	reply    []int64
	err      error
}

// refusal holds at least until its reset, since time alone makes room.
type refusal struct {
	limit.Decision
	spend limit.Spend
	// asked is no later than the decision.
	asked time.Time
}

func (s *Store) windowKey(c limit.Counter, l limit.Limit) string {
	return s.spaces[c[0]] + "w:" + encodeID(c[1:]) + ":" + strconv.FormatInt(l.Window.Milliseconds(), 10)
}

// limitCall lays out the keys and arguments that window.lua describes.
func (s *Store) limitCall(script *script, spend limit.Spend, own int64) *call {
	sh := shard.Shard(spend.Counter[0])
	receipt, ttl := s.receipt(sh)
	keys := append(make([]string, 0, 1+len(spend.Limits)), receipt)
	args := append(make([]any, 0, 3+2*len(spend.Limits)), ttl, spend.Cost, own)
	for _, l := range spend.Limits {
		keys, args = append(keys, s.windowKey(spend.Counter, l)), append(args, l.Requests, l.Window.Microseconds())
	}
	return script.call(sh, keys, args...)
}

// Spend implements limit.Store.
func (s *Store) Spend(ctx context.Context, spend limit.Spend) (limit.Decision, error) {
	sp, budget, now := &s.spenders[spend.Counter[0]], store.BudgetOf(ctx), time.Now()
	deadline := now.Add(budget.Left(s.opts.Timeout))

	sp.mu.Lock()
	if d, refused := sp.stillRefused(spend, now); refused {
		sp.mu.Unlock()
		return d, nil
	}
	g := sp.waiting[spend.Counter]
	if g == nil || !g.spend.Equal(spend) || deadline.Before(g.deadline) {
		g = &group{spend: spend, deadline: deadline, done: make(chan struct{})}
		if sp.waiting == nil {
			sp.waiting = make(map[limit.Counter]*group)
		}
		sp.waiting[spend.Counter] = g
	}
	place := g.size
	g.size++
	sp.mu.Unlock()

	if place == 0 {
		s.decide(ctx, sp, g, now)
	} else {
		<-g.done // by the group's deadline, which is no later than ours
		budget.Spend(g.answered.Sub(now))
	}
	if g.err != nil {
		return limit.Decision{}, g.err
	}
	return g.decision(place), nil
}

// decide sends a group's call. Others can join until a pipeline takes it.
func (s *Store) decide(ctx context.Context, sp *spenders, g *group, asked time.Time) {
	defer close(g.done)
	seal := func() int64 {
		sp.mu.Lock()
		defer sp.mu.Unlock()
		if sp.waiting[g.spend.Counter] == g {
			delete(sp.waiting, g.spend.Counter)
		}
		return g.size
	}
	c := s.limitCall(spendScript, g.spend, 0)
	c.onSend = func() { c.args[len(c.args)-2*len(g.spend.Limits)-1] = seal() } // the argument before the limits
	g.err = s.link.do(ctx, c)
	size := seal()
	if g.err != nil {
		g.answered = time.Now()
		return
	}
	g.answered = c.answered
	if g.reply = c.doubles(); len(g.reply) != 2+3*len(g.spend.Limits) {
		g.err = c.unexpected()
	} else if last := g.decision(size - 1); !last.Allowed && g.spend.Cost > 0 {
		sp.remember(refusal{last, g.spend, asked})
	}
}

// decision returns that of one request, from the reply of spend.lua.
func (g *group) decision(place int64) limit.Decision {
	admitted := g.reply[0]
	d := limit.Decision{Allowed: place < admitted, At: time.UnixMicro(g.reply[1])}
	for i, l := range g.spend.Limits {
		used, reset := g.reply[2+3*i], g.reply[4+3*i]
		if d.Allowed {
			used, reset = used-(admitted-1-place)*g.spend.Cost, g.reply[3+3*i]
		}
		d.Observe(l, used, time.Duration(reset)*time.Microsecond)
	}
	return d
}

func (sp *spenders) stillRefused(spend limit.Spend, now time.Time) (limit.Decision, bool) {
	r, ok := sp.refusals[spend.Counter]
	age := now.Sub(r.asked)
	if !ok || age >= min(r.Reset, refuseLocallyFor) || !r.spend.Equal(spend) {
		return limit.Decision{}, false
	}
	// It stays the decision of its own time, so a client that waits for Reset has waited enough.
	return r.Decision, true
}

func (sp *spenders) remember(r refusal) {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	if sp.refusals == nil || len(sp.refusals) >= maxRefusals {
		sp.refusals = make(map[limit.Counter]refusal)
	}
	sp.refusals[r.spend.Counter] = r
}

func (s *Store) forgetRefusal(c limit.Counter) {
	sp := &s.spenders[c[0]]
	sp.mu.Lock()
	defer sp.mu.Unlock()
	delete(sp.refusals, c)
}

// Unspend implements limit.Store.
func (s *Store) Unspend(ctx context.Context, spend limit.Spend, at time.Time) error {
	defer s.forgetRefusal(spend.Counter)
	c := s.limitCall(unspendScript, spend, at.UnixMicro())
	c.args[4+len(spend.Limits)] = max(straggleFor, s.receiptLife()).Milliseconds() // a second run would let one too many in
	return s.link.do(ctx, c)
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
