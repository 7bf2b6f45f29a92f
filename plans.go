package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/config"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/plan"
	"github.com/caddy-tollgate/tollgate/internal/room"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

// PlanConfig is what the accounts on a plan are entitled to.
type PlanConfig struct {
	// The rate limits of each account, in each environment, over all of its keys.
	Limits []LimitConfig `json:"limits,omitempty"`

	// What `api_meter` gives each account before it spends credits. Default: nothing.
	Quota *QuotaConfig `json:"quota,omitempty"`

	// Count usage past quota and credits, and do not refuse it.
	Postpaid bool `json:"postpaid,omitempty"`

	// The most of that usage in a period, which is the quota's, or else the month. An account can have its own. Default: any.
	SpendLimit *int64 `json:"spend_limit,omitempty"`

	// How many requests of each account, in each environment, `api_limit` lets run at once. Default: any number.
	InFlight int64 `json:"in_flight,omitempty"`

	// How many bytes the stored responses of each account's keyed requests may take. At that
	// much, its new keyed requests get 429. Default: any, within its share of the store.
	MaxStored int64 `json:"max_stored,omitempty"`

	// Names that the plan has had. An account that names one of them is on this plan.
	Formerly []string `json:"formerly,omitempty"`

	// The IDs or lookup keys of prices in Stripe. An account that subscribes to one of them is on this
	// plan. A checkout sells the first, and with a postpaid plan also the first metered one that goes with it.
	StripePrices []string `json:"stripe_prices,omitempty"`

	// The event `quota.low` is sent when this much of the quota is left: an amount, or a share
	// such as `10%`. Default: it is not sent.
	LowQuota string `json:"low_quota,omitempty"`

	// The event `credits.low` is sent when this many credits are left. Default: it is not sent.
	LowCredits int64 `json:"low_credits,omitempty"`
}

// PackConfig is an amount of credits that an account can buy through Stripe.
type PackConfig struct {
	// From 1 to 1,000,000,000,000,000.
	Credits int64 `json:"credits"`

	// The ID or the lookup key of a one-time price in Stripe.
	StripePrice string `json:"stripe_price"`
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
func (q *QuotaConfig) compile() (billing.Quota, error) {
	if q == nil {
		return billing.Quota{}, nil
	}
	return billing.Quota(*q), billing.Quota(*q).Validate()
}

func (a *App) compilePlans() (set *plan.Set, err error) {
	set = &plan.Set{Packs: make(map[string]plan.Pack)}
	for name, pack := range a.Packs {
		if set.Packs[name], err = pack.compile(name); err != nil {
			return nil, fmt.Errorf("pack %s: %w", name, err)
		}
	}
	if set.ByName, err = compilePlans(a.Plans); err != nil {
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
		if err = cmp.Or(err, configs[name].checkWhole()); err != nil {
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
	terms := billing.Terms{Postpaid: p.Postpaid, LowCredits: p.LowCredits, SpendLimit: p.SpendLimit}
	errs := []error{auth.ValidateID("its name", name), limitErr, config.Between("low_credits", p.LowCredits, 0, billing.MaxQuota)}
	errs = append(errs, config.Between("in_flight", p.InFlight, 0, limit.MaxInFlight), billing.ValidateSpendLimit(p.SpendLimit))
	errs = append(errs, config.Between("max_stored", p.MaxStored, 0, room.MaxBound))
	if p.Quota != nil {
		terms.Quota = billing.Quota(*p.Quota)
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
	return &plan.Plan{
		Name: name, Limits: limits, InFlight: p.InFlight, MaxStored: p.MaxStored, Terms: terms, Prices: p.StripePrices,
	}, errors.Join(errs...)
}

// checkWhole finds an option that would do nothing, once all have been read.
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

func (p PackConfig) compile(name string) (plan.Pack, error) {
	priceErr := stripe.ValidatePrice(p.StripePrice)
	if p.StripePrice == "" {
		priceErr = errors.New("needs a stripe_price")
	}
	return plan.Pack{Credits: p.Credits, Price: p.StripePrice},
		errors.Join(auth.ValidateID("its name", name), config.Between("its credits", p.Credits, 1, billing.MaxQuota), priceErr)
}

// parsePlan parses a plan of the global option:
//
//	plan <name> {
//		limit <n> <window>
//		quota <n> day|month|cycle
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
	err := config.Block(d, check, config.Options{
		"limit":        limitOption(&plan.Limits),
		"quota":        quotaOption(&plan.Quota),
		"postpaid":     config.Flag(&plan.Postpaid),
		"stripe_price": config.List(&plan.StripePrices),
		"low_quota":    config.Text(&plan.LowQuota),
		"low_credits":  config.Number(&plan.LowCredits),
		"spend_limit":  config.Value(&plan.SpendLimit, config.Pointer(config.ParseCount)),
		"in_flight":    config.Number(&plan.InFlight),
		"max_stored":   config.Size(&plan.MaxStored),
		"formerly":     config.List(&plan.Formerly),
	})
	if err != nil {
		return err
	}
	return config.Declare(&a.Plans, name, plan)
}

// parsePack parses a pack of the global option:
//
//	pack <name> <credits> {
//		stripe_price <price>
//	}
func (a *App) parsePack(d *caddyfile.Dispenser) (err error) {
	var name, credits string
	if !d.Args(&name, &credits) {
		return errors.New("want a name and an amount of credits, such as: pack small 50000")
	}
	var pack PackConfig
	if pack.Credits, err = config.ParseCount(credits); err != nil {
		return err
	}
	if err := config.Block(d, nil, config.Options{"stripe_price": config.Text(&pack.StripePrice)}); err != nil {
		return err
	}
	return config.Declare(&a.Packs, name, pack)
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
