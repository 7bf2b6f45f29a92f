package stripe_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store/embedded"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const day = 24 * 3600

var began = time.Now().Unix() - 100*day

func openStore(t *testing.T) *embedded.Store {
	t.Helper()
	s, err := embedded.Open(t.TempDir(), new(outbox.Router), zap.NewNop())
	rig.Must(t, err)
	t.Cleanup(func() { rig.Must(t, s.Close()) })
	return s
}

func newMirror(t *testing.T) *stripe.Mirror {
	t.Helper()
	plans := &plan.Set{ByName: map[string]*plan.Plan{
		"default": {Name: "default"},
		"basic":   {Name: "basic", Prices: []string{"price_basic", "price_metered"}},
		"pro":     {Name: "pro", Prices: []string{"pro_key", "price_metered"}},
	}}
	rig.Must(t, plans.IndexPrices())
	return &stripe.Mirror{Store: openStore(t), Plans: plans}
}

// event is an event that is made some seconds after began. ME in it stands for the ID of its account.
type event struct {
	kind             string
	at               int64
	object, previous string
}

func items(prices ...string) string {
	for i, price := range prices {
		id, key, _ := strings.Cut(price, "=")
		prices[i] = fmt.Sprintf(`{"price": {"id": %q, "lookup_key": %q}}`, id, key)
	}
	return `"items": {"data": [` + strings.Join(prices, ",") + "]}"
}

var (
	basic, pro, other = items("price_basic"), items("price_pro=pro_key"), items("price_other")
	paused            = `"pause_collection": {"behavior": "mark_uncollectible"}`
)

func was(status string) string { return `"status": "` + status + `"` }

// sub is an event of the nth subscription, which was made n seconds after began.
func sub(at int64, n int, status, more, previous string) event {
	object := fmt.Sprintf(`"id": "sub_%d", "customer": "cus_ME", "created": %d, "status": %q, %s`,
		n, began+int64(n), status, more)
	e := event{"customer.subscription.updated", at, object, previous}
	if previous == "" {
		e.kind = "customer.subscription.created"
	}
	return e
}

func inv(at int64, kind, status, more, previous string) event {
	const ids = `"id": "in_1", "customer": "cus_ME", "parent": {"subscription_details": {"subscription": "sub_1"}}, `
	return event{"invoice." + kind, at, ids + was(status) + more, previous}
}

func due(at int64) string { return fmt.Sprint(`, "due_date": `, began+at) }

func bought(at int64, kind, status string) event {
	object := `"id": "cs_ME", "mode": "payment", "payment_intent": "pi_ME", "amount_total": 900, "currency": "eur", ` +
		`"payment_status": "` + status + `", "metadata": {"tollgate_account": "ME", "tollgate_credits": "1000"}`
	return event{"checkout.session." + kind, at, object, ""}
}

func refunded(at int64, sum int) event {
	object := fmt.Sprint(`"id": "ch_1", "payment_intent": "pi_ME", "amount": 900, "amount_refunded": `, sum)
	return event{"charge.refunded", at, object, ""}
}

func refund(at int64, status string, amount int) event {
	object := fmt.Sprint(`"id": "re_1", "payment_intent": "pi_ME", `, was(status), `, "amount": `, amount)
	return event{"refund.updated", at, object, ""}
}

func disputed(at int64, status string, amount int) event {
	const ids = `"id": "dp_1", "payment_intent": "pi_ME", "currency": "eur", `
	return event{"charge.dispute.updated", at, fmt.Sprint(ids, was(status), `, "amount": `, amount), ""}
}

func deliver(ctx context.Context, m *stripe.Mirror, account string, n int, e event) error {
	data := `"object": {` + e.object + "}"
	if e.previous != "" {
		data += `, "previous_attributes": {` + e.previous + "}"
	}
	body := fmt.Sprintf(`{"id": "evt_%d", "type": %q, "created": %d, "data": {%s}}`, n, e.kind, began+e.at, data)
	parsed, err := stripe.Parse([]byte(strings.ReplaceAll(body, "ME", account)))
	if err == nil {
		err = m.Apply(ctx, parsed)
	}
	if skipped, ok := errors.AsType[*stripe.Skipped](err); ok && skipped.Warning == "" {
		return nil
	}
	return err
}

// describe returns an account's plan, its credits if it has any, and why it gets 402 if it does. It also
// returns all that is stored of its customer.
func describe(ctx context.Context, m *stripe.Mirror, id string) (standing, stored string, err error) {
	account, err := m.Store.Account(ctx, id)
	sums, usageErr := m.Store.Sums(ctx, id, ledger.BalanceSums)
	balance := ledger.BalanceOf(sums.Get)
	standing = m.Plans.Of(&account).Name
	if balance.Credits != 0 {
		standing += fmt.Sprint(" ", balance.Credits)
	}
	if debt, owes := account.OverdueBy(0, time.Now(), m.Plans.NamesPrice); debt.Invoice != nil {
		standing += fmt.Sprint(" due ", debt.Invoice.DueAt.Unix()-began)
	} else if owes {
		standing += " " + string(debt.Subscription)
	}
	account.Stripe.Accounts = nil
	encoded, _ := json.Marshal(account.Stripe)
	return standing, string(encoded), errors.Join(err, usageErr)
}

var histories = []struct {
	name, want string
	events     []event
}{
	{"incomplete", "default", []event{sub(1, 1, "incomplete", pro, "")}},
	{"incomplete_expired", "default", []event{
		sub(1, 1, "incomplete", other, ""),
		sub(9, 1, "incomplete_expired", other, was("incomplete")),
	}},
	{"trialing", "pro", []event{sub(1, 1, "trialing", pro, "")}},
	{"active in the second of its making", "pro", []event{
		sub(1, 1, "incomplete", pro, ""),
		sub(1, 1, "active", pro, was("incomplete")),
	}},
	{"past_due", "pro", []event{sub(1, 1, "active", pro, ""), sub(2, 1, "past_due", pro, was("active"))}},
	{"unpaid", "default unpaid", []event{
		sub(1, 1, "active", pro, ""),
		sub(2, 1, "past_due", pro, was("active")),
		sub(2, 1, "unpaid", pro, was("past_due")),
	}},
	{"unpaid beside one that runs", "pro unpaid", []event{
		sub(2, 1, "unpaid", other, was("past_due")),
		sub(3, 2, "active", pro, ""),
	}},
	{"paused, with a plan", "default", []event{
		sub(1, 1, "trialing", pro, ""),
		sub(2, 1, "paused", pro, was("trialing")),
	}},
	{"paused, with none", "default paused", []event{
		sub(1, 1, "trialing", other, ""),
		sub(2, 1, "paused", other, was("trialing")),
	}},
	{"resumed", "default", []event{
		sub(2, 1, "paused", other, was("trialing")),
		sub(2, 1, "active", other, was("paused")),
	}},
	{"canceled, with a plan", "default", []event{
		sub(1, 1, "active", pro, ""),
		sub(1, 1, "canceled", pro, was("active")),
	}},
	{"canceled, with none", "default canceled", []event{
		sub(2, 1, "canceled", other, was("active")),
		sub(3, 1, "active", other, was("past_due")),
	}},
	{"canceled, and subscribed again", "basic", []event{
		sub(2, 1, "canceled", other, was("active")),
		sub(3, 2, "active", basic, ""),
	}},
	{"canceled twice, last with a plan", "default", []event{
		sub(2, 1, "canceled", other, was("active")),
		sub(5, 2, "canceled", pro, was("active")),
	}},
	{"a status of the future", "default", []event{
		sub(1, 1, "active", pro, ""),
		sub(2, 1, "dormant", pro, was("active")),
	}},
	{"a downgrade in the second of its making", "basic", []event{
		sub(1, 1, "active", pro, ""),
		sub(1, 1, "active", basic, pro),
	}},
	{"up and down in one second", "basic", []event{
		sub(1, 1, "active", basic, ""),
		sub(2, 1, "active", pro, basic),
		sub(2, 1, "active", basic, pro),
	}},
	{"down and up in one second", "pro", []event{
		sub(1, 1, "active", pro, ""),
		sub(2, 1, "active", basic, pro),
		sub(2, 1, "active", pro, basic),
	}},
	{"paid and unpaid again in one second", "default unpaid", []event{
		sub(1, 1, "unpaid", pro, was("past_due")),
		sub(2, 1, "active", pro, was("unpaid")),
		sub(2, 1, "past_due", pro, was("active")),
		sub(2, 1, "unpaid", pro, was("past_due")),
	}},
	{"the later of two decides", "basic", []event{
		sub(1, 1, "active", pro, ""),
		sub(2, 2, "active", basic, ""),
		sub(3, 3, "active", other, ""),
		sub(4, 1, "past_due", pro, was("active")),
	}},
	{"a price of two plans decides nothing", "pro", []event{
		sub(1, 1, "active", items("price_metered", "price_pro=pro_key"), ""),
	}},
	{"a price for usage decides last", "pro", []event{
		sub(1, 1, "active", strings.Replace(
			items("price_basic", "price_pro=pro_key"), `""`, `"", "recurring": {"usage_type": "metered"}`, 1), ""),
	}},
	{"a lookup key that has moved", "pro", []event{
		sub(1, 1, "active", pro, ""),
		sub(2, 1, "past_due", items("price_pro"), was("active")),
	}},
	{"an Account for a customer", "pro", []event{{
		"customer.subscription.created", 1,
		`"id": "sub_1", "customer": null, "customer_account": "cus_ME", "status": "active", ` + pro, "",
	}}},
	{"an expanded customer", "pro", []event{{
		"customer.subscription.created", 1,
		`"id": "sub_1", "customer": {"id": "cus_ME"}, "status": "active", ` + pro, "",
	}}},

	{"draft", "default", []event{inv(1, "created", "draft", due(1), "")}},
	{"open, and not tried yet", "default", []event{inv(1, "finalized", "open", "", "")}},
	{"open, and failed", "default due 2", []event{
		inv(1, "finalized", "open", "", ""),
		inv(2, "payment_failed", "open", "", ""),
		inv(5, "payment_failed", "open", "", ""),
	}},
	{"open, and put off", "default due 20", []event{
		inv(1, "finalized", "open", due(10), ""),
		inv(2, "updated", "open", due(20), due(10)[1:]),
	}},
	{"paid", "default", []event{
		inv(1, "finalized", "open", due(1), ""),
		inv(2, "payment_failed", "open", due(1), ""),
		inv(2, "paid", "paid", due(1), ""),
	}},
	{"void", "default", []event{inv(1, "voided", "void", due(1), ""), inv(2, "sent", "open", due(1), "")}},
	{"uncollectible", "default due 9", []event{
		inv(1, "finalized", "open", "", ""),
		inv(9, "marked_uncollectible", "uncollectible", "", ""),
	}},
	{"uncollectible, and then paid", "default", []event{
		inv(9, "marked_uncollectible", "uncollectible", "", ""),
		inv(9, "paid", "paid", "", ""),
	}},
	{"a detached payment", "default due 7", []event{
		inv(1, "payment_failed", "open", "", ""),
		inv(2, "paid", "paid", "", ""),
		inv(7, "updated", "open", "", was("paid")),
	}},
	{"detached in the second of its payment", "default due 1", []event{
		inv(2, "paid", "paid", due(1), ""),
		inv(2, "updated", "open", due(1), was("paid")),
	}},
	{"given away", "pro", []event{
		sub(1, 1, "active", pro+","+paused, `"pause_collection": null`),
		inv(5, "marked_uncollectible", "uncollectible", "", ""),
		sub(9, 1, "active", pro+`, "pause_collection": null`, paused),
	}},
	{"given up before a pause", "pro due 1", []event{
		inv(1, "marked_uncollectible", "uncollectible", "", ""),
		sub(5, 1, "active", pro+","+paused, `"pause_collection": null`),
	}},
	{"given up after one", "pro due 9", []event{
		sub(5, 1, "active", pro+`, "pause_collection": null`, paused),
		inv(9, "marked_uncollectible", "uncollectible", "", ""),
	}},
	{"failed, and given up during one", "pro due 2", []event{
		inv(2, "payment_failed", "open", "", ""),
		sub(1, 1, "active", pro+","+paused, `"pause_collection": null`),
		inv(5, "marked_uncollectible", "uncollectible", "", ""),
	}},

	{"bought", "default 1000", []event{bought(1, "completed", "paid")}},
	{"not paid yet", "default", []event{bought(1, "completed", "unpaid"), bought(2, "async_payment_failed", "unpaid")}},
	{"nothing to pay", "default", []event{bought(1, "completed", "no_payment_required")}},
	{"paid later", "default 1000", []event{
		bought(1, "completed", "unpaid"),
		bought(2, "async_payment_succeeded", "paid"),
	}},
	{"refunded in parts", "default 334", []event{
		bought(1, "completed", "paid"),
		refunded(2, 300),
		refunded(2, 600),
		refund(2, "succeeded", 300),
	}},
	{"refunded", "default", []event{bought(1, "completed", "paid"), refunded(2, 300), refunded(3, 900)}},
	{"a refund that fails", "default 1000", []event{
		bought(1, "completed", "paid"),
		refunded(2, 900),
		refund(3, "failed", 900),
	}},
	{"and is made again", "default 500", []event{
		bought(1, "completed", "paid"),
		refunded(2, 900),
		refund(3, "failed", 900),
		refunded(4, 450),
	}},
	{"needs_response", "default", []event{bought(1, "completed", "paid"), disputed(2, "needs_response", 900)}},
	{"under_review, in part", "default 500", []event{bought(1, "completed", "paid"), disputed(2, "under_review", 450)}},
	{"won", "default 1000", []event{
		bought(1, "completed", "paid"),
		disputed(2, "needs_response", 900),
		disputed(2, "won", 900),
	}},
	{"lost, after a refund", "default", []event{
		bought(1, "completed", "paid"),
		refunded(2, 450),
		disputed(3, "under_review", 900),
		disputed(3, "lost", 900),
	}},
	{"won on appeal", "default 1000", []event{
		bought(1, "completed", "paid"),
		disputed(2, "lost", 900),
		disputed(3, "won", 900),
	}},
	{"an open inquiry", "default", []event{
		bought(1, "completed", "paid"),
		disputed(2, "warning_needs_response", 900),
		disputed(3, "warning_under_review", 900),
	}},
	{"a closed one", "default 1000", []event{
		bought(1, "completed", "paid"),
		disputed(2, "warning_needs_response", 900),
		disputed(3, "warning_closed", 900),
	}},
	{"prevented", "default 1000", []event{bought(1, "completed", "paid"), disputed(2, "prevented", 900)}},
}

// replay delivers events to a new account, each once or more, in an order that a seed decides, or with a
// seed of zero as they are.
func replay(
	ctx context.Context, m *stripe.Mirror, accountID string, events []event, seed uint64,
) (standing, stored string, err error) {
	rng := rand.New(rand.NewPCG(seed, 1))
	var order []int
	for i := range events {
		order = append(order, slices.Repeat([]int{i}, 1+rng.IntN(2))...)
	}
	if seed != 0 {
		rng.Shuffle(len(order), reflect.Swapper(order))
	}
	_, err = m.Store.UpdateAccount(ctx, accountID, func(a *account.Account) error {
		a.StripeCustomer = "cus_" + accountID
		return nil
	})
	for _, i := range order {
		err = errors.Join(err, deliver(ctx, m, accountID, i, events[i]))
	}
	standing, stored, describeErr := describe(ctx, m, accountID)
	return standing, stored, errors.Join(err, describeErr)
}

func wantOneEnd(t *testing.T, m *stripe.Mirror, name string, events []event, want string) {
	t.Helper()
	standings, stored := make([]string, 12), make([]string, 12)
	var all errgroup.Group
	for seed := range standings {
		all.Go(func() (err error) {
			accountID := fmt.Sprint(name, "-", seed)
			standings[seed], stored[seed], err = replay(t.Context(), m, accountID, events, uint64(seed))
			return err
		})
	}
	rig.Must(t, all.Wait())
	for seed, standing := range standings {
		rig.Equal(t, fmt.Sprint("with the seed ", seed), standing, want)
		rig.Equal(t, fmt.Sprint("the customer, with the seed ", seed), stored[seed], stored[0])
	}
}

func TestEachHistoryEndsTheSameInAnyOrder(t *testing.T) {
	t.Parallel()
	m := newMirror(t)
	for i, h := range histories {
		t.Run(h.name, func(t *testing.T) { wantOneEnd(t, m, fmt.Sprint("a", i), h.events, h.want) })
	}
}

func TestRandomHistoriesEndAsStripeHasThem(t *testing.T) {
	t.Parallel()
	m, rng := newMirror(t), rand.New(rand.NewPCG(3, 4))
	for round := range 25 {
		status, price, at := "active", basic, int64(1)
		events := []event{sub(at, 1, status, price, ""), bought(1, "completed", "paid")}
		var sum int
		// A second is left with one change at most, so that it tells for sure where the next one starts.
		for burst := range 4 {
			at++
			for range 1 + burst%2*rng.IntN(5) {
				before := was(status) + "," + price
				status = []string{"active", "past_due", "unpaid"}[rng.IntN(3)]
				price = []string{basic, pro}[rng.IntN(2)]
				sum += 9 * rng.IntN(8)
				events = append(events, sub(at, 1, status, price, before), refunded(at, sum))
			}
		}
		want := fmt.Sprint(map[string]string{basic: "basic ", pro: "pro "}[price], 1000-sum*10/9)
		if status == "unpaid" {
			want = fmt.Sprint("default ", 1000-sum*10/9, " unpaid")
		}
		wantOneEnd(t, m, fmt.Sprint("a", round), events, want)
	}
}

func TestRefundTakesCreditsBelowZeroAndAdoptsAnOperatorsGrant(t *testing.T) {
	t.Parallel()
	ctx, m := t.Context(), newMirror(t)
	for id, amount := range map[string]int64{"pi_acme": 700, "spent": -900} {
		_, err := m.Plans.Grant(ctx, m.Store, ledger.Grant{Account: "acme", ID: id, Amount: amount})
		rig.Must(t, err)
	}
	standing, _, err := replay(ctx, m, "acme", []event{bought(1, "completed", "paid"), refunded(2, 450)}, 0)
	rig.Must(t, err)
	rig.Equal(t, "standing", standing, "default -400")
}

func TestWonDisputeKeepsTheExpiryOfAnOperatorsGrant(t *testing.T) {
	t.Parallel()
	ctx, m := t.Context(), newMirror(t)
	inPlace := ledger.Grant{Account: "acme", ID: "pi_acme", Amount: 1000}
	inPlace.ExpiresAt = time.Now().Add(time.Hour)
	_, err := m.Plans.Grant(ctx, m.Store, inPlace)
	rig.Must(t, err)
	events := []event{bought(1, "completed", "paid"), disputed(2, "needs_response", 900), disputed(3, "won", 900)}
	_, _, err = replay(ctx, m, "acme", events, 0)
	rig.Must(t, err)
	grants, err := m.Store.Grants(ctx, "acme")
	rig.Must(t, err)
	remaining := make(map[string]int64)
	for _, g := range grants {
		remaining[g.ID] = g.Remaining
	}
	rig.Equal(t, "the credits that expire", fmt.Sprint(remaining), "map[pi_acme:1000 pi_acme:1:0 pi_acme:2:0]")
}
