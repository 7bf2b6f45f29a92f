package config

import (
	"maps"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/plan"
)

// CheckPlans warns of what the plans promise, and nothing in the servers' routes keeps.
func CheckPlans(plans plan.Set, servers []*caddyhttp.Server, warnings *Warnings) {
	used := make(map[string]bool)
	for _, srv := range servers {
		for _, handler := range Handlers(srv) {
			used[nameOf(handler)] = true
		}
	}
	if len(plans) > 0 && plans[plan.Default] == nil {
		warnings.Add("no plan is named default, so an account that names no plan has no quota, and its keys get their type's limit; add: plan default { ... }")
	}
	for _, name := range slices.Sorted(maps.Keys(plans)) {
		if plans[name].Name != name {
			continue
		}
		if terms := plans[name].Terms; (terms.Quota.Declared() || terms.Postpaid) && !used["api_meter"] {
			warnings.Add("the plan %s has a quota or is postpaid, but nothing counts requests; add api_meter to the site", name)
		}
		if len(plans[name].Limits) > 0 && !used["api_limit"] {
			warnings.Add("the plan %s has a limit, but nothing applies it; add api_limit to the site", name)
		}
	}
}
