package abuse

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/limit"
)

// ShadowSlots is how many shadow events a store keeps. Their counts have no such bound.
const ShadowSlots = 1000

const shadowMemory = 24 * time.Hour

// ShadowEvent is a request that was served only because of shadow mode.
type ShadowEvent struct {
	Time time.Time `json:"time"`
	Rule string    `json:"rule"`
	// Action is throttle or refuse.
	Action    string `json:"action"`
	Account   string `json:"account"`
	IP        string `json:"ip"`
	Method    string `json:"method"`
	Path      string `json:"path"`
	RequestID string `json:"request_id"`
}

// Switch is the run-time switch of shadow mode, as an operator last set it.
type Switch struct {
	Enabled bool `json:"enabled"`
	// Configured is what the config said then. If that changes, the config wins.
	Configured bool `json:"configured"`
}

// ShadowStore keeps the switch, the events, and their counts.
type ShadowStore interface {
	Spend(ctx context.Context, s limit.Spend) (limit.Decision, error)
	// ShadowSwitch is cached.
	ShadowSwitch(ctx context.Context) (*Switch, error)
	SetShadowSwitch(ctx context.Context, s Switch) error
	SaveShadowEvents(ctx context.Context, bySlot map[int]ShadowEvent) error
	ShadowEvents(ctx context.Context) ([]ShadowEvent, error)
}

// Shadow records what would have been done, away from the request's path.
type Shadow struct {
	Store ShadowStore

	// saving is held while what was noted is on its way to the store.
	saving sync.Mutex
	mu     sync.Mutex
	next   int
	events map[int]ShadowEvent
	counts map[string]int64
}

// Enabled returns the switch, or what the config says if that cannot be read.
func (s *Shadow) Enabled(ctx context.Context, configured bool) bool {
	if set, err := s.Store.ShadowSwitch(ctx); err == nil && set.Configured == configured {
		return set.Enabled
	}
	return configured
}

// Note records an event.
func (s *Shadow) Note(e ShadowEvent) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.events == nil {
		s.events, s.counts = make(map[int]ShadowEvent), make(map[string]int64)
	}
	s.next = cmp.Or(s.next, rand.N(ShadowSlots)) + 1 // nodes start apart
	s.events[s.next%ShadowSlots] = e
	s.counts[e.Rule]++
}

// Run saves what is noted until ctx ends.
func (s *Shadow) Run(ctx context.Context) { background.Every(ctx, time.Second, func() { s.Save(ctx) }) }

func shadowCount(rule string, n int64) limit.Spend {
	return limit.Spend{
		Counter: limit.NewCounter("", limit.Subject{Kind: "shadowed", Value: rule}),
		Limits:  []limit.Limit{{Requests: limit.MaxRequests, Window: shadowMemory}}, Cost: n,
	}
}

// Save stores what has been noted. It is only a guide, so what the store cannot take is dropped.
func (s *Shadow) Save(ctx context.Context) {
	s.saving.Lock()
	defer s.saving.Unlock()
	s.mu.Lock()
	events, counts := s.events, s.counts
	s.events, s.counts = nil, nil
	s.mu.Unlock()
	for rule, n := range counts {
		_, _ = s.Store.Spend(ctx, shadowCount(rule, n))
	}
	if len(events) > 0 {
		_ = s.Store.SaveShadowEvents(ctx, events)
	}
}

// Counts returns the events of the last day, for each of the rules that has any.
func (s *Shadow) Counts(ctx context.Context, rules []string) (map[string]int64, error) {
	s.Save(ctx)
	counts := make(map[string]int64)
	for _, rule := range rules {
		d, err := s.Store.Spend(ctx, shadowCount(rule, 0))
		if err != nil {
			return nil, err
		}
		if n := limit.MaxRequests - d.Remaining; n > 0 {
			counts[rule] = n
		}
	}
	return counts, nil
}

// Events returns the kept events of the last day, latest first.
func (s *Shadow) Events(ctx context.Context) ([]ShadowEvent, error) {
	s.Save(ctx)
	events, err := s.Store.ShadowEvents(ctx)
	events = slices.DeleteFunc(events, func(e ShadowEvent) bool { return time.Since(e.Time) > shadowMemory })
	slices.SortFunc(events, func(a, b ShadowEvent) int { return b.Time.Compare(a.Time) })
	return events, err
}

// GuardRules names the guards' rules.
var GuardRules = []string{"block_ip", "block_agent", "block_user", "ip_failures", "user_failures", ScraperRule}

// LimitRule returns the name of the rule of an api_limit.
func LimitRule(name string) string { return "limit:" + name }
