package ops

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
)

type limitStore interface {
	limit.Store
	Occupy(ctx context.Context, s *limit.Slot) (bool, error)
	Vacate(ctx context.Context, s *limit.Slot) error
}

// Window is one rate limit of a caller, and what is left of it.
type Window struct {
	// The name of the api_limit directive.
	Name string `json:"name"`
	// What the window counts.
	By string `json:"by" schema:"enum: [key, account, plan, ip]"`
	// Set for a plan's window.
	Environment string `json:"environment,omitempty" schema:"enum: [live, sandbox]"`
	// The window counts only the account's publishable keys.
	Publishable bool `json:"publishable,omitempty"`
	Limit
	Remaining int64 `json:"remaining"`
	// When remaining next grows, or null if nothing is used.
	ResetAt *time.Time `json:"reset_at"`
}

// CallerFilter chooses a caller by exactly one of its fields.
type CallerFilter struct {
	// A key's ID, for its own windows and those that it shares with its account.
	Key     *string `query:"key" json:"key,omitempty"`
	Account *string `query:"account" json:"account,omitempty"`
	IP      *string `query:"ip" json:"ip,omitempty"`
}

// IsSingle reports whether exactly one field is given.
func (f CallerFilter) IsSingle() bool {
	given := slices.DeleteFunc([]*string{f.Key, f.Account, f.IP}, func(field *string) bool { return field == nil })
	return len(given) == 1
}

// appliedLimit is a limit that a rule puts on a subject.
type appliedLimit struct {
	rule    string
	subject limit.Subject
	limit   limit.Limit
}

func (a appliedLimit) counter() limit.Counter { return limit.NewCounter(a.rule, a.subject) }

// kindsOfKey has a key for each of the counts that an account can have under one rule.
var kindsOfKey = []auth.Key{
	{Type: auth.Secret, Environment: auth.Live},
	{Type: auth.Secret, Environment: auth.Sandbox},
	{Type: auth.Publishable, Environment: auth.Live},
	{Type: auth.Publishable, Environment: auth.Sandbox},
}

// limitsOf returns the chosen caller's account, and the limits in which the caller's requests count.
// It leaves out the limits that other callers share, through a placeholder or by global.
func (s *Service) limitsOf(ctx context.Context, actor Actor, f CallerFilter) (string, []appliedLimit, error) {
	switch err := actor.requireOnList(f.Account, Operator); {
	case err != nil:
		return "", nil, err
	case !f.IsSingle():
		return "", nil, Invalidf("give one of the query parameters key, account and ip")
	case f.Account != nil:
		parties, err := s.partiesOf(ctx, *f.Account, kindsOfKey...)
		return *f.Account, s.applyRules(parties, policy.CountsAccount), err
	case f.Key != nil:
		k, err := s.key(ctx, *f.Key)
		if err != nil {
			return "", nil, err
		}
		parties, err := s.partiesOf(ctx, k.Account, k)
		return k.Account, s.applyRules(parties, countsKeyOrAccount), err
	}
	addr, err := netip.ParseAddr(*f.IP)
	if err != nil {
		return "", nil, Invalidf("%q is not an IP address", *f.IP)
	}
	stranger := policy.Party{Caller: &auth.Caller{Type: auth.Anonymous}, Plan: s.Plans.Of(nil), IP: addr.String()}
	return "", s.applyRules([]policy.Party{stranger}, countsAddress), nil
}

func countsKeyOrAccount(subject limit.Subject) bool {
	return policy.By(subject.Kind) == policy.ByKey || policy.CountsAccount(subject)
}

func countsAddress(subject limit.Subject) bool { return policy.By(subject.Kind) == policy.ByIP }

func (s *Service) partiesOf(ctx context.Context, account string, keys ...auth.Key) ([]policy.Party, error) {
	acct, err := s.account(ctx, account)
	return mapped(keys, func(k auth.Key) policy.Party {
		return policy.Party{Caller: new(k.Caller(&acct)), Plan: s.Plans.For(&acct)}
	}), err
}

func (s *Service) applyRules(parties []policy.Party, wanted func(limit.Subject) bool) (all []appliedLimit) {
	for _, rule := range s.Rules {
		for _, party := range parties {
			subject, limits := rule.Apply(party)
			for _, l := range limits {
				applied := appliedLimit{rule: rule.Name, subject: subject, limit: l}
				if wanted(subject) && !slices.Contains(all, applied) {
					all = append(all, applied)
				}
			}
		}
	}
	return all
}

// GetLimitsInput is the input of GetLimits.
type GetLimitsInput struct {
	CallerFilter
}

// GetLimits shows the windows of one key, account or address.
func (s *Service) GetLimits(ctx context.Context, actor Actor, in GetLimitsInput) (Page[Window], error) {
	_, limits, err := s.limitsOf(ctx, actor, in.CallerFilter)
	if err != nil {
		return Page[Window]{}, err
	}
	var windows []Window
	for _, applied := range limits {
		d, err := s.limits.Spend(ctx, limit.Spend{Counter: applied.counter(), Limits: []limit.Limit{applied.limit}})
		if err != nil {
			return Page[Window]{}, err
		}
		if applied.subject.Publishable && d.Reset == 0 && in.Account != nil {
			continue // most accounts have no publishable key
		}
		window := Window{
			Name:        applied.rule,
			By:          applied.subject.Kind,
			Environment: applied.subject.Qualifier,
			Publishable: applied.subject.Publishable,
			Limit:       viewLimit(applied.limit),
			Remaining:   d.Remaining,
		}
		if d.Reset > 0 {
			window.ResetAt = timeOrNull(d.At.Add(d.Reset).Truncate(time.Millisecond))
		}
		windows = append(windows, window)
	}
	return newPage(windows, ""), nil
}

// ResetLimitsInput is the input of ResetLimits.
type ResetLimitsInput struct {
	CallerFilter
}

// ResetLimits empties the windows of one key, account or address, and shows them.
func (s *Service) ResetLimits(ctx context.Context, actor Actor, in ResetLimitsInput) (Page[Window], error) {
	account, limits, err := s.limitsOf(ctx, actor, in.CallerFilter)
	if err != nil {
		return Page[Window]{}, err
	}
	reset := change{account: account, target: valueOf(in.Key), details: in.CallerFilter}
	if err := s.auditAhead(ctx, actor, in, reset); err != nil {
		return Page[Window]{}, err
	}
	for _, applied := range limits {
		if err := s.limits.ResetLimits(ctx, applied.counter(), []limit.Limit{applied.limit}); err != nil {
			return Page[Window]{}, err
		}
	}
	return s.GetLimits(ctx, actor, GetLimitsInput(in))
}
