package plan_test

import (
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func setOf(plans ...*plan.Plan) *plan.Set {
	set := &plan.Set{ByName: make(map[string]*plan.Plan)}
	for _, p := range plans {
		set.ByName[p.Name] = p
	}
	return set
}

// subscriber returns an account that names the plan "basic", and has one subscription.
func subscriber(status billing.SubscriptionStatus, item billing.Item) *account.Account {
	state := billing.SubscriptionState{Status: status, Items: []billing.Item{item}}
	acct := &account.Account{Plan: "basic"}
	acct.Stripe = &billing.Customer{Subscriptions: map[string]billing.Subscription{"sub_1": {SubscriptionState: state}}}
	return acct
}

func date(month time.Month, day int) time.Time {
	return time.Date(2026, month, day, 0, 0, 0, 0, time.UTC)
}

func TestSubscriptionDecidesThePlanThenTheAccountThenTheDefault(t *testing.T) {
	set := setOf(
		&plan.Plan{Name: plan.Default},
		&plan.Plan{Name: "basic"},
		&plan.Plan{Name: "pro", Prices: []string{"price_pro", "price_usage"}},
		&plan.Plan{Name: "team", Prices: []string{"price_team", "price_usage"}},
	)
	set.ByName["starter"] = set.ByName["basic"]
	rig.Must(t, set.IndexPrices())

	for name, c := range map[string]struct {
		account *account.Account
		want    string
	}{
		"anonymous":             {nil, ""},
		"names no plan":         {&account.Account{}, plan.Default},
		"names a plan":          {&account.Account{Plan: "basic"}, "basic"},
		"has a former name":     {&account.Account{Plan: "starter"}, "basic"},
		"names an unknown plan": {&account.Account{Plan: "gold"}, plan.Default},
		"subscribes":            {subscriber(billing.Active, billing.Item{Price: "price_pro"}), "pro"},
		"has canceled":          {subscriber(billing.Canceled, billing.Item{Price: "price_pro"}), "basic"},
		"has a shared price":    {subscriber(billing.Active, billing.Item{Price: "price_usage"}), "basic"},
		"has another price":     {subscriber(billing.Active, billing.Item{Price: "price_other"}), "basic"},
	} {
		rig.Equal(t, name, set.Of(c.account).Name, c.want)
	}
}

func TestNothingIsGrantedWhereNoPlanApplies(t *testing.T) {
	set := setOf(&plan.Plan{Name: "basic", Terms: ledger.Terms{Postpaid: true}})
	applies := set.Of(&account.Account{Plan: "gold"})
	rig.Equal(t, "name", applies.Name, "")
	rig.Equal(t, "terms", applies.Terms, ledger.Terms{})
}

func TestFirstPriceOfAPlanMustBeItsOwn(t *testing.T) {
	for _, teamPrices := range [][]string{{"price_team", "price_pro"}, {"price_usage"}} {
		set := setOf(
			&plan.Plan{Name: "pro", Prices: []string{"price_pro", "price_usage"}},
			&plan.Plan{Name: "team", Prices: teamPrices},
		)
		rig.Fails(t, set.IndexPrices(), "the plans pro and team", "first price must be its own")
	}
}

func TestSpendLimitOfAnAccountReplacesThePlans(t *testing.T) {
	pro := &plan.Plan{Name: "pro", Terms: ledger.Terms{Postpaid: true, SpendLimit: new(int64(100))}}
	limitOf := func(own *int64) int64 {
		return *setOf(pro).TermsOf(&account.Account{SpendLimit: own}, pro, date(time.March, 1)).SpendLimit
	}
	rig.Equal(t, "a higher limit", limitOf(new(int64(500))), 500)
	rig.Equal(t, "a limit of zero", limitOf(new(int64(0))), 0)
	rig.Equal(t, "no limit of its own", limitOf(nil), 100)
}

func TestCycleIsTheSubscriptionsOrElseRunsFromTheAccountsCreation(t *testing.T) {
	pro := &plan.Plan{Name: "pro", Prices: []string{"price_pro"}}
	pro.Terms.Quota = ledger.Quota{Amount: 100, Per: "cycle"}
	set := setOf(pro)
	rig.Must(t, set.IndexPrices())
	cycleFrom := func(start time.Time) ledger.Cycle {
		return ledger.Cycle{Start: start.Unix(), End: start.AddDate(0, 1, 0).Unix()}
	}
	now := date(time.March, 20)

	billed := cycleFrom(date(time.March, 5))
	acct := subscriber(billing.Active, billing.Item{Price: "price_pro", Schedule: ledger.Schedule{Cycle: billed}})
	acct.CreatedAt = date(time.January, 12)
	rig.Equal(t, "with a subscription", set.TermsOf(acct, pro, now).Cycle, billed)

	acct.Stripe = nil
	rig.Equal(t, "with no subscription", set.TermsOf(acct, pro, now).Cycle, cycleFrom(date(time.March, 12)))

	pro.Terms.Quota.Per = "month"
	rig.Equal(t, "with a monthly quota", set.TermsOf(acct, pro, now).Cycle, ledger.Cycle{})
}
