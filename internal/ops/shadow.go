package ops

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
)

// Shadow is the state of shadow mode.
type Shadow struct {
	Enabled bool `json:"enabled"`
	// What would have been done, by rule, over 24 hours.
	Counts map[string]int64 `json:"counts"`
}

// GetShadowInput is the input of GetShadow.
type GetShadowInput struct{}

// GetShadow shows shadow mode.
func (s *Service) GetShadow(ctx context.Context, actor Actor, _ GetShadowInput) (Shadow, error) {
	if err := actor.Require(Operator); err != nil {
		return Shadow{}, err
	}
	rules := slices.Clone(abuse.GuardRules)
	for _, rule := range s.Rules {
		rules = append(rules, abuse.LimitRule(rule.Name))
	}
	counts, err := s.node.Shadow.Counts(ctx, rules)
	return Shadow{Enabled: s.node.Shadow.Enabled(ctx, s.ShadowConfigured), Counts: counts}, err
}

// ShadowChange switches shadow mode.
type ShadowChange struct {
	Enabled *bool `json:"enabled"`
}

// SwitchShadowInput is the input of SwitchShadow.
type SwitchShadowInput struct {
	ShadowChange `body:"json"`
}

// SwitchShadow switches shadow mode on every node.
func (s *Service) SwitchShadow(ctx context.Context, actor Actor, in SwitchShadowInput) (Shadow, error) {
	if err := actor.Require(Operator); err != nil {
		return Shadow{}, err
	}
	if in.Enabled == nil {
		return Shadow{}, Invalidf("give enabled, as true or false")
	}
	state := abuse.Switch{Enabled: *in.Enabled, Configured: s.ShadowConfigured}
	if err := s.blocks.SetShadowSwitch(s.audited(ctx, actor, in, change{details: in.ShadowChange}), state); err != nil {
		return Shadow{}, err
	}
	return s.GetShadow(ctx, actor, GetShadowInput{})
}

// ListShadowEventsInput is the input of ListShadowEvents.
type ListShadowEventsInput struct {
	Paging
}

// ListShadowEvents lists what shadow mode has let through, latest first.
func (s *Service) ListShadowEvents(
	ctx context.Context, actor Actor, in ListShadowEventsInput,
) (Page[abuse.ShadowEvent], error) {
	if err := cmp.Or(actor.Require(Operator), in.validate()); err != nil {
		return Page[abuse.ShadowEvent]{}, err
	}
	before, err := time.Parse(time.RFC3339Nano, in.position())
	if err != nil && in.position() != "" {
		return Page[abuse.ShadowEvent]{}, errBadCursor
	}
	events, err := s.node.Shadow.Events(longwork.Context(ctx))
	events = slices.DeleteFunc(events, func(e abuse.ShadowEvent) bool {
		return in.position() != "" && !e.Time.Before(before)
	})
	events, next := firstPage(events, in.Paging, func(e abuse.ShadowEvent) string {
		return e.Time.Format(time.RFC3339Nano)
	})
	return newPage(events, next), err
}
