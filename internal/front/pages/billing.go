package pages

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

// keepPricesFor is how long what a price costs is shown before Stripe is asked again.
const keepPricesFor = 10 * time.Minute

// offer is a plan or a pack that is for sale.
type offer struct {
	Name string
	// Cost is empty if it is not known. The checkout shows it in any case.
	Cost    string
	Credits int64
	Plan    *plan.Plan
}

// Sells reports whether there is a key for Stripe.
func (v *visit) Sells() bool { return v.api.Stripe.Client != nil }

func (v *visit) billing() {
	data := struct {
		standing
		Plans, Packs []offer
		Grants       list[api.PastGrant]
	}{standing: v.standing(v.Session.Account), Grants: v.grants(v.Session.Account)}
	if v.Sells() {
		data.Plans, data.Packs = v.offers()
	}
	v.show("billing", "Billing", data)
}

func (v *visit) offers() (plans, packs []offer) {
	costs := v.costs(patience)
	for _, p := range v.api.Plans.All() {
		if len(p.Prices) > 0 {
			plans = append(plans, offer{Name: p.Name, Cost: costs[p.Prices[0]], Credits: p.Terms.Quota.Amount, Plan: p})
		}
	}
	for name, pack := range v.api.Plans.Packs {
		packs = append(packs, offer{Name: name, Cost: costs[pack.Price], Credits: pack.Credits})
	}
	for _, offers := range [][]offer{plans, packs} {
		slices.SortFunc(offers, func(a, b offer) int { return cmp.Or(cmp.Compare(a.Credits, b.Credits), cmp.Compare(a.Name, b.Name)) })
	}
	return plans, packs
}

// costs returns what each price costs. Stripe is asked in the background, and what it has not told within wait is left out.
func (v *visit) costs(wait time.Duration) map[string]string {
	ctx, cancel := context.WithTimeout(v.r.Context(), wait)
	defer cancel()
	client, plans := v.api.Stripe.Client, v.api.Plans
	costs, _, _ := v.prices.Get(ctx, keepPricesFor, func(ctx context.Context) (map[string]string, error) {
		costs := make(map[string]string)
		for _, p := range plans.All() {
			if len(p.Prices) > 0 {
				costs[p.Prices[0]], _ = client.Describe(ctx, p.Prices[0])
			}
		}
		for _, pack := range plans.Packs {
			costs[pack.Price], _ = client.Describe(ctx, pack.Price)
		}
		return costs, nil
	})
	return costs
}

func (v *visit) checkout(order api.Checkout) {
	order.CancelURL = v.Origin() + v.Base() + "/billing"
	order.SuccessURL = order.CancelURL + "?done=paid"
	v.sendToStripe("POST /accounts/{id}/checkout", order)
}

func (v *visit) sendToStripe(operation string, request any) {
	if !v.Sells() {
		v.fail(errNotFound)
	}
	v.withStripe(func() { v.leave(call[api.StripePage](v, operation, body(request), v.Session.Account).URL) })
}

// buyPack keeps the customer's saved cards from someone who has only a key.
func (v *visit) buyPack() { v.checkout(api.Checkout{Pack: v.Field("pack"), Guest: v.Limited()}) }

func (v *visit) buyPlan() { v.checkout(api.Checkout{Plan: v.Field("plan")}) }

func (v *visit) manageBilling() {
	v.sendToStripe("POST /accounts/{id}/billing_portal", api.BillingPortal{ReturnURL: v.Origin() + v.Base() + "/billing"})
}
