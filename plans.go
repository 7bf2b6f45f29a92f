package tollgate

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

// PlanConfig is what the accounts on a plan are entitled to.
type PlanConfig struct {
	// The rate limits of each account, in each environment, over all of its keys.
	Limits []LimitConfig `json:"limits,omitempty"`

	// What `api_meter` gives each account before it spends credits. Default: nothing.
	Quota *QuotaConfig `json:"quota,omitempty"`

	// The limits on what `api_meter` charges each account, over all of its keys and both environments.
	CostLimits []CostLimitConfig `json:"cost_limits,omitempty"`

	// What the plan includes, by names of your choice. `api_require` can ask for them, and the upstream is told.
	Features []string `json:"features,omitempty"`

	// Count usage past quota and credits, and do not refuse it.
	Postpaid bool `json:"postpaid,omitempty"`

	// The most postpaid usage in a period, which is the quota's period, or else the month.
	// An account can have its own. Default: any.
	SpendLimit *int64 `json:"spend_limit,omitempty"`

	// How many requests of each account, in each environment, `api_limit` lets run at once. Default: any number.
	InFlight int64 `json:"in_flight,omitempty"`

	// How many bytes the stored responses of each account's keyed requests may take. At that
	// much, its new keyed requests get 429. Default: any, within its share of the store.
	MaxStored int64 `json:"max_stored,omitempty"`

	// Names that the plan has had. An account that names one of them is on this plan.
	Formerly []string `json:"formerly,omitempty"`

	// The IDs or lookup keys of prices in Stripe. An account that subscribes to one of them is on this
	// plan. A checkout sells the first, and with a postpaid plan also the first metered price that goes with it.
	StripePrices []string `json:"stripe_prices,omitempty"`

	// The event `quota.low` is sent when this much of the quota is left: an amount, or a share
	// such as `10%`. Default: it is not sent.
	LowQuota string `json:"low_quota,omitempty"`

	// The event `credits.low` is sent when this many credits are left. Default: it is not sent.
	LowCredits int64 `json:"low_credits,omitempty"`
}

// CostLimitConfig allows an amount to be charged in any span of time as long as its window.
type CostLimitConfig struct {
	// From 1 to 1,000,000,000,000,000.
	Amount int64 `json:"amount"`

	// From 1s to 366d.
	Window caddy.Duration `json:"window"`
}

// QuotaConfig is an amount of usage for each period.
type QuotaConfig struct {
	// From 0, which is nothing, to 1,000,000,000,000,000.
	Amount int64 `json:"amount"`

	// `day` or `month`, in UTC. A plan's can also be `cycle`: the period of the account's
	// subscription, or else a month from the day on which the account was made.
	Per string `json:"per"`
}

// compile takes nil for no quota.
func (q *QuotaConfig) compile() (ledger.Quota, error) {
	if q == nil {
		return ledger.Quota{}, nil
	}
	quota := ledger.Quota(*q)
	return quota, quota.Validate()
}

func (a *App) compilePlans() (set *plan.Set, err error) {
	set = &plan.Set{Packs: make(map[string]plan.Pack)}
	set.Credit, err = a.Credit.compile()
	if err != nil {
		return nil, fmt.Errorf("credit: %w", err)
	}
	for name, pack := range a.Packs {
		set.Packs[name], err = pack.compile(name)
		if err != nil {
			return nil, fmt.Errorf("pack %s: %w", name, err)
		}
	}
	set.ByName, err = compilePlans(a.Plans)
	if err != nil {
		return nil, err
	}
	for _, p := range set.ByName {
		p.Terms.Reported = p.Terms.Postpaid && a.Stripe.reports()
	}
	return set, set.IndexPrices()
}

func compilePlans(configs map[string]PlanConfig) (plans map[string]*plan.Plan, err error) {
	plans = make(map[string]*plan.Plan)
	for _, name := range slices.Sorted(maps.Keys(configs)) {
		plans[name], err = configs[name].compile(name)
		if err == nil {
			err = configs[name].checkWhole()
		}
		if err != nil {
			return nil, fmt.Errorf("plan %s: %w", name, err)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(configs)) {
		for _, former := range configs[name].Formerly {
			if err := valid.ID("a former name", former); err != nil {
				return nil, fmt.Errorf("plan %s: %w", name, err)
			}
			if other := plans[former]; other != nil {
				return nil, fmt.Errorf("plan %s: formerly %s: that name already belongs to the plan %s",
					name, former, other.Name)
			}
			plans[former] = plans[name]
		}
	}
	return plans, nil
}

func (p PlanConfig) compile(name string) (*plan.Plan, error) {
	limits, limitErr := compileLimits(p.Limits)
	terms := ledger.Terms{Postpaid: p.Postpaid, LowCredits: p.LowCredits, SpendLimit: p.SpendLimit}
	var costLimits []ledger.CostLimit
	for _, l := range p.CostLimits {
		costLimits = append(costLimits, ledger.CostLimit{Amount: l.Amount, Window: time.Duration(l.Window)})
		terms.CostLimits = &costLimits
	}
	errs := []error{
		valid.ID("its name", name),
		limitErr,
		ledger.ValidateCostLimits(costLimits),
		account.ValidateFeatures(p.Features),
		caddyconf.Between("low_credits", p.LowCredits, 0, ledger.MaxQuota),
		caddyconf.Between("in_flight", p.InFlight, 0, limit.MaxInFlight),
		ledger.ValidateSpendLimit(p.SpendLimit),
		caddyconf.Between("max_stored", p.MaxStored, 0, room.MaxBound),
	}
	if p.Quota != nil {
		terms.Quota = ledger.Quota(*p.Quota)
		errs = append(errs, terms.Quota.ValidateForPlan())
	}
	if p.LowQuota != "" {
		var err error
		terms.LowQuota, err = terms.Quota.Threshold(p.LowQuota)
		errs = append(errs, err)
	}
	for _, price := range p.StripePrices {
		errs = append(errs, stripe.ValidatePrice(price))
	}
	compiled := &plan.Plan{
		Name:      name,
		Limits:    limits,
		InFlight:  p.InFlight,
		MaxStored: p.MaxStored,
		Terms:     terms,
		LowQuota:  p.LowQuota,
		Features:  plan.SortFeatures(p.Features),
		Prices:    p.StripePrices,
	}
	return compiled, errors.Join(errs...)
}

// checkWhole finds an option that would do nothing, once all options have been read.
func (p PlanConfig) checkWhole() error {
	switch {
	case p.LowQuota != "" && p.Quota == nil:
		return errors.New("low_quota needs a quota")
	case p.SpendLimit != nil && !p.Postpaid:
		return errors.New("spend_limit caps postpaid usage, so it needs: postpaid")
	default:
		return nil
	}
}

// parsePlan parses a plan of the global option:
//
//	plan <name> {
//		limit <n> <window>
//		quota <n> day|month|cycle
//		cost_limit <n> <window>
//		features <feature>...
//		postpaid
//		spend_limit <n>
//		in_flight <n>
//		max_stored <size>
//		stripe_price <price>...
//		low_quota <n>|<percent>%
//		low_credits <n>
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
	err := caddyconf.Block(d, check, caddyconf.Options{
		"limit":        limitOption(&plan.Limits),
		"quota":        quotaOption(&plan.Quota),
		"cost_limit":   plan.parseCostLimit,
		"features":     caddyconf.List(&plan.Features),
		"postpaid":     caddyconf.Flag(&plan.Postpaid),
		"stripe_price": caddyconf.List(&plan.StripePrices),
		"low_quota":    caddyconf.Text(&plan.LowQuota),
		"low_credits":  caddyconf.Number(&plan.LowCredits),
		"spend_limit":  caddyconf.Value(&plan.SpendLimit, caddyconf.Pointer(caddyconf.ParseCount)),
		"in_flight":    caddyconf.Number(&plan.InFlight),
		"max_stored":   caddyconf.Size(&plan.MaxStored),
		"formerly":     caddyconf.List(&plan.Formerly),
	})
	if err != nil {
		return err
	}
	return caddyconf.Declare(&a.Plans, name, plan)
}

func (p *PlanConfig) parseCostLimit(d *caddyfile.Dispenser) error {
	var n, window string
	if !d.Args(&n, &window) {
		return errors.New("want an amount and a window, such as: cost_limit 100000 1m")
	}
	amount, amountErr := caddyconf.ParseCount(n)
	length, windowErr := caddyconf.ParseDuration(window)
	p.CostLimits = append(p.CostLimits, CostLimitConfig{Amount: amount, Window: length})
	return errors.Join(amountErr, windowErr)
}

func quotaOption(dst **QuotaConfig) caddyconf.Option {
	return caddyconf.Once(func(d *caddyfile.Dispenser) (err error) {
		var amount string
		quota := new(QuotaConfig)
		*dst = quota
		if !d.Args(&amount, &quota.Per) {
			return errors.New("want an amount, and day or month, such as: quota 1000 month")
		}
		quota.Amount, err = caddyconf.ParseCount(amount)
		return err
	})
}
