package storetest

import (
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/store"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func testPastPlans(t *testing.T, s store.Store) {
	ctx := t.Context()
	plans := &plan.Set{ByName: map[string]*plan.Plan{
		plan.Default: {Name: plan.Default},
		"basic":      {Name: "basic"},
		"plus":       {Name: "plus"},
		"pro":        {Name: "pro", Prices: []string{"price_pro"}},
	}}
	testrig.Must(t, plans.IndexPrices())
	s.Configure(store.Settings{Plans: plans, AuditRetention: audit.DefaultRetention})
	putOn := func(name string) {
		ok(s.UpdateAccount(ctx, "acme", func(a *account.Account) error {
			a.Plan = name
			a.StripeCustomer = "cus_1"
			return nil
		}))
	}
	left := func() string {
		var names []string
		for _, former := range ok(s.PastPlans(ctx, []string{"nobody", "acme"}))[1] {
			names = append(names, former.Plan)
		}
		return strings.Join(names, " ")
	}
	putOn("basic")
	testrig.Equal(t, "the plans that a new account has left", left(), "")
	putOn("plus")
	testrig.Equal(t, "after an operator's change", left(), "basic")
	var news billing.SubscriptionNews
	news.Event = "evt_1"
	news.At = time.Now()
	news.To = billing.SubscriptionState{Status: billing.Active, Items: []billing.Item{{Price: "price_pro"}}}
	ok(s.RecordSubscription(ctx, "cus_1", "sub_1", news))
	testrig.Equal(t, "after a subscription", left(), "basic plus")

	testrig.Must(t, s.BeginErasure(ctx, "acme", always))
	testrig.Must(t, s.EraseRecords(ctx, "acme"))
	testrig.Must(t, s.FinishErasure(ctx, "acme"))
	testrig.Equal(t, "after an erasure", left(), "")
}
