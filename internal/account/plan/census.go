package plan

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
)

const (
	// maxWait bounds how long after a count has begun its result is waited for.
	maxWait = time.Second
	// A count is followed by a rest of this many times its length.
	rest        = 20
	retryEvery  = 30 * time.Second
	maxWarnings = 20
)

// Census finds the accounts whose plan the config does not declare, as when it has been renamed.
// It reads every account, so it counts when a config is loaded, and again only while it finds some.
type Census struct {
	Plans *Set
	// Count returns how many accounts name each plan.
	Count func(context.Context) (map[string]int, error)
	// Go runs a count in the background, for no longer than the config is in force.
	Go  func(func(context.Context))
	Log *zap.Logger

	mu       sync.Mutex
	warnings []string
	// counting is nil, or is closed at the end of the count that is running.
	counting chan struct{}
	// began is when the last count began. No count is repeated before restUntil.
	began, restUntil time.Time
}

// Start begins a count, unless one is running.
func (c *Census) Start() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.start()
}

func (c *Census) start() {
	if c.counting != nil {
		return
	}
	c.counting = make(chan struct{})
	c.began = time.Now()
	c.Go(func(ctx context.Context) {
		for !c.count(ctx) {
			select {
			case <-time.After(retryEvery):
			case <-ctx.Done():
				return
			}
		}
	})
}

func (c *Census) count(ctx context.Context) bool {
	began := time.Now()
	counts, err := c.Count(longwork.Context(ctx))
	if err != nil {
		return false
	}
	maps.DeleteFunc(counts, func(name string, _ int) bool { return c.Plans.ByName[name] != nil || name == Default })
	c.mu.Lock()
	defer c.mu.Unlock()
	first := len(c.warnings) == 0
	c.warnings = nil
	for _, name := range slices.Sorted(maps.Keys(counts))[:min(len(counts), maxWarnings)] {
		warning := c.warning(name, counts[name])
		c.warnings = append(c.warnings, warning)
		if first {
			c.Log.Warn(warning)
		}
	}
	close(c.counting)
	c.counting = nil
	c.restUntil = time.Now().Add(rest * time.Since(began))
	return true
}

func (c *Census) warning(name string, accounts int) string {
	who := fmt.Sprintf("%d accounts have", accounts)
	if accounts == 1 {
		who = "1 account has"
	}
	instead := "the plan default applies"
	if c.Plans.ByName[Default] == nil {
		instead = "no plan applies"
	}
	return fmt.Sprintf("%s the plan %s, which the config does not declare, so %s instead; "+
		"if it was renamed, give the new plan the line: formerly %[2]s", who, name, instead)
}

// Warnings returns a warning for each plan that accounts name and the config does not declare.
func (c *Census) Warnings() []string {
	c.mu.Lock()
	if len(c.warnings) > 0 && time.Now().After(c.restUntil) {
		c.start()
	}
	counting, wait := c.counting, maxWait-time.Since(c.began)
	c.mu.Unlock()
	if counting != nil {
		select {
		case <-counting:
		case <-time.After(wait):
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.warnings
}
