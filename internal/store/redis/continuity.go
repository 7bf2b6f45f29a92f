package redis

import (
	"context"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
)

const (
	// leastStep is the smallest change of a clock that counts as a step.
	leastStep = time.Second
	// warnFor is how long health warns of a loss or a step.
	warnFor = time.Hour
)

// continuity notices that a primary has lost its data, or that its clock has stepped. A primary is known by
// its first shard, so a failover to an empty server, or to one with another clock, is noticed too.
type continuity struct {
	log *zap.Logger
	// lost is called after a loss.
	lost func()

	mu sync.Mutex
	// markers are the random values that probe.lua keeps in Redis.
	markers    [shard.Count]string
	clocks     [shard.Count]clockReading
	loss, step incident
}

// incident is the last loss of data, or the last step of the clock, and how many there have been.
type incident struct {
	warning string
	at      time.Time
	count   int64
}

// clockReading is a time by Redis's clock, and when it was asked for and answered by the node's clock.
type clockReading struct{ redis, asked, answered time.Time }

// stepSince returns how far Redis's clock has certainly moved, beyond the time that has passed.
func (r clockReading) stepSince(last clockReading) time.Duration {
	shown := r.redis.Sub(last.redis)
	least, most := r.asked.Sub(last.answered), r.answered.Sub(last.asked)
	return shown - min(max(shown, least), most)
}

func (c *continuity) note(i *incident, warning string) {
	*i = incident{warning: warning, at: time.Now(), count: i.count + 1}
	c.log.Warn(warning)
}

func (c *continuity) sawMarker(sh shard.Shard, marker string) {
	c.mu.Lock()
	last := c.markers[sh]
	c.markers[sh] = marker
	isLost := last != "" && last != marker
	if isLost {
		c.note(&c.loss, "Redis has lost its data, as by a flush or a restart with no AOF: "+
			"its keys and charges are gone, and a keyed request can run again")
	}
	c.mu.Unlock()
	if isLost {
		c.lost()
	}
}

func (c *continuity) sawClock(sh shard.Shard, reading clockReading) {
	c.mu.Lock()
	defer c.mu.Unlock()
	last := c.clocks[sh]
	c.clocks[sh] = reading
	if last.redis.IsZero() {
		return
	}
	step := reading.stepSince(last)
	switch {
	case step >= leastStep:
		c.note(&c.step, fmt.Sprintf("the clock of Redis has stepped forward by %s, "+
			"so rate windows, leases and stored responses have ended that much early", step.Round(time.Second)))
	case step <= -leastStep:
		c.note(&c.step, fmt.Sprintf("the clock of Redis has stepped back by %s, "+
			"so stored responses are kept that much longer", -step.Round(time.Second)))
	}
}

func (c *continuity) counts() (losses, steps int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.loss.count, c.step.count
}

func (c *continuity) warnings() (warnings []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, i := range []incident{c.loss, c.step} {
		if i.count > 0 && time.Since(i.at) < warnFor {
			noticed := i.at.UTC().Format(time.RFC3339)
			warnings = append(warnings, fmt.Sprintf("%s (noticed at %s)", i.warning, noticed))
		}
	}
	return warnings
}

// countIncidents probes each primary, and returns how many losses and steps this node has noticed by now.
func (s *Store) countIncidents(ctx context.Context) (int64, error) {
	for _, sh := range s.link.primaries() {
		c := s.link.probeCall(sh)
		asked := time.Now()
		if err := s.link.do(ctx, c); err != nil {
			return 0, err
		}
		if err := s.link.takeProbe(c, asked); err != nil {
			return 0, err
		}
	}
	losses, steps := s.link.continuity.counts()
	return losses + steps, nil
}

// Losses tells an abuse.List how often this node has found that Redis had lost its data.
func (s *Store) Losses() int64 {
	losses, _ := s.link.continuity.counts()
	return losses
}
