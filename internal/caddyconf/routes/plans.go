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
		if (p.Terms.Quota.Declared() || p.Terms.Postpaid) && !used["api_meter"] {
			warnings.Add("the plan %s has a quota or is postpaid, but nothing counts requests; "+
				"add api_meter to the site", p.Name)
		}
		if (len(p.Limits) > 0 || p.InFlight > 0) && !used["api_limit"] {
			warnings.Add("the plan %s has a limit, but nothing applies it; add api_limit to the site", p.Name)
		}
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
