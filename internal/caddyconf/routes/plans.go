package routes

import (
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
)

// CheckPlans warns of what the plans promise, and nothing in the servers' routes keeps.
func CheckPlans(plans *plan.Set, hasStripeKey bool, servers []*caddyhttp.Server, warnings *caddyconf.Warnings) {
	used := make(map[string]bool)
	for _, srv := range servers {
		for _, handler := range Handlers(srv) {
			used[nameOf(handler)] = true
		}
	}
	if len(plans.ByName) > 0 && plans.ByName[plan.Default] == nil {
		warnings.Add("no plan is named default, so an account that names no plan has no quota, " +
			"and its keys get their type's limit; add: plan default { ... }")
	}
	sells := len(plans.Packs) > 0
	for _, p := range plans.All() {
		checkTerms(p, used, warnings)
		sells = sells || len(p.Prices) > 0
	}
	if sells && !used["api_stripe_webhook"] {
		warnings.Add("a plan or a pack has a stripe_price, but nothing hears that it was paid for; " +
			"add api_stripe_webhook to the site")
	}
	if len(plans.Packs) > 0 && !hasStripeKey {
		warnings.Add("a pack is declared, but no checkout can be made for it; add: stripe { api_key <secret> }")
	}
}

// checkTerms warns of a plan's terms that none of the directives in use applies.
func checkTerms(p *plan.Plan, used map[string]bool, warnings *caddyconf.Warnings) {
	if (p.Terms.Quota.Declared() || p.Terms.Postpaid) && !used["api_meter"] {
		warnings.Add("the plan %s has a quota or is postpaid, but nothing counts requests; "+
			"add api_meter to the site", p.Name)
	}
	if p.Terms.CostLimits != nil && !used["api_meter"] {
		warnings.Add("the plan %s has a cost_limit, but nothing gives requests a cost; add api_meter to the site",
			p.Name)
	}
	if (len(p.Limits) > 0 || p.InFlight > 0) && !used["api_limit"] {
		warnings.Add("the plan %s has a limit, but nothing applies it; add api_limit to the site", p.Name)
	}
}

// CheckFeatures warns of a feature that is required and is in no plan, as a misspelt one would be.
func CheckFeatures(plans *plan.Set, required []string, warnings *caddyconf.Warnings) {
	for _, p := range plans.All() {
		required = p.Lacks(required)
	}
	for _, feature := range plan.SortFeatures(required) {
		warnings.Add("api_require needs the feature %[1]s, but no plan has it, so only an account that has it as its "+
			"own can pass; add to a plan: features %[1]s", feature)
	}
}
