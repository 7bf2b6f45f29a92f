package tollgate

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/config"
	"github.com/caddy-tollgate/tollgate/internal/plan"
)

// PlanConfig is what the accounts on a plan are entitled to.
type PlanConfig struct {
	// The rate limits of each account, in each environment, over all of its keys.
	Limits []LimitConfig `json:"limits,omitempty"`

	// What `api_meter` gives each account before it spends credits. Default: nothing.
	Quota *QuotaConfig `json:"quota,omitempty"`

	// Count usage past quota and credits, and do not refuse it.
	Postpaid bool `json:"postpaid,omitempty"`

	// Names that the plan has had. An account that names one of them is on this plan.
	Formerly []string `json:"formerly,omitempty"`
}

// QuotaConfig is an amount of usage for each UTC calendar period.
type QuotaConfig struct {
	// From 0, which is nothing, to 1,000,000,000,000,000.
	Amount int64 `json:"amount"`

	// `day` or `month`.
	Per string `json:"per"`
}

// compile takes nil for no quota.
func (q *QuotaConfig) compile() (billing.Quota, error) {
	if q == nil {
		return billing.Quota{}, nil
	}
	return billing.Quota(*q), billing.Quota(*q).Validate()
}

func compilePlans(configs map[string]PlanConfig) (plans plan.Set, err error) {
	plans = make(plan.Set)
	for _, name := range slices.Sorted(maps.Keys(configs)) {
		if plans[name], err = configs[name].compile(name); err != nil {
			return nil, fmt.Errorf("plan %s: %w", name, err)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(configs)) {
		for _, former := range configs[name].Formerly {
			if err := auth.ValidateID("a former name", former); err != nil {
				return nil, fmt.Errorf("plan %s: %w", name, err)
			}
			if other := plans[former]; other != nil {
				return nil, fmt.Errorf("plan %s: formerly %s: that name already belongs to the plan %s", name, former, other.Name)
			}
			plans[former] = plans[name]
		}
	}
	return plans, nil
}

func (p PlanConfig) compile(name string) (*plan.Plan, error) {
	limits, limitErr := compileLimits(p.Limits)
	quota, quotaErr := p.Quota.compile()
	return &plan.Plan{Name: name, Limits: limits, Terms: billing.Terms{Quota: quota, Postpaid: p.Postpaid}},
		errors.Join(auth.ValidateID("its name", name), limitErr, quotaErr)
}

// parsePlan parses a plan of the global option:
//
//	plan <name> {
//		limit <n> <window>
//		quota <n> day|month
//		postpaid
//		formerly <name>...
//	}
func (a *App) parsePlan(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return errors.New("needs a name")
	}
	var plan PlanConfig
	name := d.Val()
	check := func() error {
		_, err := plan.compile(name)
		return err
	}
	err := config.Block(d, check, config.Options{
		"limit":    limitOption(&plan.Limits),
		"quota":    quotaOption(&plan.Quota),
		"postpaid": config.Flag(&plan.Postpaid),
		"formerly": config.List(&plan.Formerly),
	})
	if err != nil {
		return err
	}
	return config.Declare(&a.Plans, name, plan)
}

func quotaOption(dst **QuotaConfig) config.Option {
	return config.Once(func(d *caddyfile.Dispenser) (err error) {
		var amount string
		*dst = new(QuotaConfig)
		if !d.Args(&amount, &(*dst).Per) {
			return errors.New("want an amount, and day or month, such as: quota 1000 month")
		}
		(*dst).Amount, err = config.ParseCount(amount)
		return err
	})
}
