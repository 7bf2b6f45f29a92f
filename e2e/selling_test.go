package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const (
	forSale = `plan default { quota 2 month; low_credits 5 }
		plan basic { quota 4 cycle; low_quota 50%; stripe_price price_basic }
		plan pro { quota 6 cycle; postpaid; stripe_price pro_monthly price_yearly price_gone price_metered }
		pack small 10 { stripe_price price_small }; `
	shopSite = "api_stripe_webhook /stripe { secret whsec_new; test_mode }; " +
		"api_auth; api_usage /usage; api_billing; api_idempotency; api_meter; PROXY"
)

// startShop starts a Caddy that sells through a stand-in, which sends it its events.
func startShop(t *testing.T, store, stripeLines, app string) (*rig.Caddy, *standIn) {
	t.Helper()
	awayFromMidnight()
	s := startStandIn(t)
	c := rig.StartCaddy(t, rig.Config{
		Store: store, App: acmeKey + forSale + s.option(stripeLines) + app, Site: shopSite,
	})
	s.with(func() { s.webhook = c })
	return c, s
}

func tryCheckout(c *rig.Caddy, account, what string) *rig.Response {
	return c.Admin("POST", "accounts/"+account+"/checkout", `{`+what+`, "success_url": "https://example.com/thanks"}`)
}

func checkout(c *rig.Caddy, account, what string) string {
	var page ops.StripePage
	tryCheckout(c, account, what).Want(200).Decode(&page)
	return page.URL
}

func ownUsage(c *rig.Caddy) (u ops.Usage) {
	c.Do(request{Path: "/usage", Key: acme}).Want(200).Decode(&u)
	return u
}

// callsUntilRefused returns how many calls pass before one gets 402.
func callsUntilRefused(c *rig.Caddy) (n int) {
	for n < 100 && c.Do(request{Key: acme}).Status == 200 {
		n++
	}
	c.Do(request{Key: acme}).Want(402)
	return n
}

func TestPlansAndPacksAreSoldWithNoGlue(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		events := startSink(t, sinkSecret)
		c, s := startShop(t, store, "",
			events.option("types plan.changed credits.granted credits.low quota.low account.suspended"))
		c.Do(request{Key: acme}).Want(200)

		sub := s.pay(checkout(c, "acme", `"plan": "basic"`))
		rig.Equal(t, "the period", ownUsage(c).PeriodStart.Unix(), sub.Items.Data[0].PeriodStart)
		rig.Equal(t, "calls on basic", callsUntilRefused(c), 4)
		tryCheckout(c, "acme", `"plan": "pro"`).WantCode(409, "conflict").WantBody("billing portal")
		link := c.Tollgate("accounts", "billing-portal", "acme", "--return-url", "https://example.com")
		rig.Contains(t, link, s.URL+"/billing/"+sub.Customer)

		// Both changes come in one second, and no event says from what, so Stripe is asked.
		for _, price := range []string{"price_pro", "price_basic", "price_pro"} {
			s.change("customer.subscription.updated", sub, func(o *stripeObject) {
				o.Items.Data[0].Price = s.find(price)
			})
		}
		u := ownUsage(c)
		rig.Equal(t, "after an upgrade", fmt.Sprint(u.Plan, " ", u.Used, *u.QuotaRemaining), "pro 4 2")
		c.Admin("GET", "accounts/acme", "").WantBody(`"plan":""`, `"current_plan":"pro"`, `"prices":["price_pro"]`)
		c.Admin("GET", "usage", "").WantBody(`"plan":"pro","used":5,"from_quota":5`)
		c.Admin("DELETE", "accounts/acme", "").Want(409)

		s.change("customer.subscription.deleted", sub, func(o *stripeObject) { o.Status = "canceled" })
		rig.Equal(t, "calls that the free month has left", callsUntilRefused(c), 1)

		session := s.pay(checkout(c, "acme", `"pack": "small"`))
		s.change("checkout.session.completed", session, func(*stripeObject) {})
		rig.Equal(t, "calls on a pack", callsUntilRefused(c), 10)
		deliver(c, fmt.Sprintf(`{"type": "charge.refunded", "created": %d,
			"data": {"object": {"payment_intent": %q, "amount": 1000, "amount_refunded": 300}}}`,
			time.Now().Unix(), session.PaymentIntent))
		c.Do(request{Key: acme}).WantCode(402, "insufficient_credits").WantHeader("X-Credits-Remaining", "-3")
		rig.Equal(t, "customers", s.count("customer", ""), 1)
		rig.Lacks(t, fmt.Sprint(health(c).Warnings), "tripe")

		rig.Eventually(t, "the events are delivered", func() bool { return health(c).Events.Pending == 0 })
		var told []string
		for _, e := range events.distinct("plan.changed") {
			told = append(told, fmt.Sprint(e.Data.From, ">", e.Data.To, " ", e.Data.Source))
		}
		for _, e := range slices.Concat(
			events.distinct("credits.granted"), events.distinct("quota.low"), events.distinct("credits.low"),
		) {
			told = append(told, fmt.Sprint(e.Data.Amount, e.Data.Remaining, e.Data.Threshold))
		}
		rig.Contains(t, strings.Join(told, ", "),
			"default>basic stripe", "pro>default stripe", "10 0 0", "-3 0 0", "0 2 2, 0 5 5")
		for kind, n := range map[string]int{
			"credits.granted": 2, "quota.low": 1, "credits.low": 1, "account.suspended": 0,
		} {
			rig.Equal(t, kind, len(events.distinct(kind)), n)
		}
	})
}

func TestConcurrentCheckoutsMakeOneCustomerAndOneSubscription(t *testing.T) {
	t.Parallel()
	a, s := startShop(t, rig.StartRedis(t).Store(), "", "")
	b := rig.NewCaddy(t, a.Upstream, a.Config)
	b.Start()
	var lost atomic.Bool
	s.with(func() {
		s.webhook = nil
		s.fault = func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
			if r.URL.Path == "/v1/customers" && !lost.Swap(true) {
				serve.ServeHTTP(httptest.NewRecorder(), r)
				panic(http.ErrAbortHandler)
			}
			serve.ServeHTTP(w, r)
		}
	})
	var subscriptions []*stripeObject
	answers := rig.AtOnce(8, func(i int) *rig.Response {
		return tryCheckout([]*rig.Caddy{a, b}[i%2], "acme", `"plan": "pro"`)
	})
	for _, resp := range answers {
		var page ops.StripePage
		resp.Want(200).Decode(&page)
		if sub := s.pay(page.URL); sub != nil {
			subscriptions = append(subscriptions, sub)
		}
	}
	rig.Equal(t, "customers and subscriptions", fmt.Sprint(s.count("customer", ""), len(subscriptions)), "1 1")
	sold := subscriptions[0].Items.Data
	rig.Equal(t, "what was sold", sold[0].Price.ID+" "+sold[1].Price.ID, "price_pro price_metered")
	tryCheckout(b, "acme", `"plan": "basic"`).WantCode(409, "conflict") // though no event has come
}

func TestCheckoutNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	c, s := startShop(t, rig.Embedded, "meter calls", "pack gone 5 { stripe_price gone }")
	for body, want := range map[string]string{
		`"plan": "default"`:                             "not for sale",
		`"plan": "gold"`:                                "no plan named",
		`"pack": "big"`:                                 "no pack named",
		`"plan": "pro", "pack": "small"`:                "not both",
		`"plan": "pro", "price": "price_basic"`:         "price must be",
		`"plan": "pro", "price": "price_metered"`:       "for usage alone",
		`"pack": "small", "cancel_url": "javascript:1"`: "cancel_url must be",
	} {
		tryCheckout(c, "acme", body).WantCode(400, "invalid_request").WantBody(want)
	}
	tryCheckout(c, "acme", `"pack": "gone"`).WantCode(502, "stripe_failed").
		WantBody("no price has the ID or the lookup key")
	tryCheckout(c, "acm", `"pack": "small"`).Want(404)
	yearly := s.pay(checkout(c, "acme", `"plan": "pro", "price": "price_yearly"`))
	rig.Equal(t, "a yearly plan's items", len(yearly.Items.Data), 1)
	rig.Contains(t, fmt.Sprint(health(c).Warnings), "price_yearly with no price for its usage")
	c.Admin("GET", "audit?account=acme", "").WantBody("POST /accounts/{id}/checkout", "price_yearly")

	s.with(func() {
		s.fault = func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			body := fmt.Sprintf(`{"error": {"message": "Invalid key: %s"}}`, r.Header.Get("Authorization"))
			http.Error(w, body, http.StatusUnauthorized)
		}
	})
	failed := tryCheckout(c, "acme", `"pack": "small"`).WantCode(502, "stripe_failed")
	rig.Lacks(t, failed.Body+c.Log(), "rk_test_standin")
}

func TestStripeMockTakesEveryCommand(t *testing.T) {
	t.Parallel()
	checker, err := stripeMock()
	rig.Must(t, err)
	server := httptest.NewServer(http.HandlerFunc(checker.HandleRequest))
	defer server.Close()
	option := "stripe { api_key sk_test_1; api_url " + server.URL + "; meter calls; report_every 100ms }"
	c := rig.StartCaddy(t, rig.Config{App: acmeKey + forSale + option, Site: shopSite})
	link := c.Tollgate("accounts", "checkout", "acme", "--pack", "small", "--success-url", "https://example.com")
	rig.Contains(t, link, "https://")
	rig.Contains(t, c.Tollgate("accounts", "billing-portal", "acme", "--return-url", "https://example.com"), "https://")
	rig.Contains(t, c.Tollgate("stripe", "sync", "--json"), `"read"`)
	c.Admin("PATCH", "accounts/acme", `{"plan": "pro"}`).Want(200)
	for range 7 {
		c.Do(request{Key: acme}).Want(200)
	}
	rig.Eventually(t, "the usage is reported", func() bool { return health(c).Unreported.Reports == 0 })
}

func TestLateRenewalNeitherLocksOutNorGivesTheQuotaTwice(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c, _ := startShop(t, store, "", "")
		c.Admin("PUT", "accounts/acme", `{"stripe_customer": "cus_1", "plan": "basic"}`).Want(200)
		rig.Equal(t, "calls before the anniversary", callsUntilRefused(c), 4)
		var account ops.Account
		c.Admin("GET", "accounts/acme", "").Decode(&account)
		rig.Equal(t, "the period", ownUsage(c).PeriodStart, account.CreatedAt.Truncate(time.Second))

		// These events are in a version from before basil.
		period := func(start, end int64) string {
			return stripeEvent(t, "customer.subscription.updated", start, "sub_1", "cus_1", "active",
				fmt.Sprintf(`, "current_period_start": %d, "current_period_end": %d,
					"items": {"data": [{"price": {"id": "price_basic"}}]}`, start, end))
		}
		renewed := time.Now().Unix() + 3
		deliver(c, period(daysAgo(30), renewed))
		c.Do(request{Key: acme}).Want(200)
		rig.Eventually(t, "the period is over", func() bool { return ownUsage(c).PeriodStart.Unix() == renewed })
		rig.Equal(t, "calls before the event", callsUntilRefused(c), 4)
		deliver(c, period(renewed, daysAgo(-31)))
		rig.Equal(t, "calls after it", callsUntilRefused(c), 0)
	})
}

func TestSyncMendsWhatWasMissed(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c, s := startShop(t, store, "", "")
		sub := s.pay(checkout(c, "acme", `"plan": "basic"`))
		overdue := func(customer string) *stripeObject {
			inv := &stripeObject{Customer: customer, Status: "open", DueDate: daysAgo(20)}
			s.change("invoice.finalized", inv, func(*stripeObject) {})
			return inv
		}
		paid := overdue(sub.Customer)
		c.Do(request{Key: acme}).WantCode(402, "payment_required").WantBody("Pay it")

		s.with(func() { s.webhook, paid.Status, sub.Items.Data[0].Price = nil, "paid", s.find("price_pro") })
		s.pay(checkout(c, "acme", `"pack": "small"`))
		c.Admin("PUT", "accounts/beta", "").Want(200)
		for id, account := range map[string]string{"cus_beta": "beta", "cus_new": "", "cus_idle": ""} {
			s.with(func() {
				s.add("customer", &stripeObject{ID: id, Metadata: map[string]string{"tollgate_account": account}})
			})
			if id != "cus_idle" {
				created := &stripeObject{Customer: id, Status: "active", Items: sub.Items}
				s.change("customer.subscription.created", created, func(*stripeObject) {})
			}
		}
		owed := overdue("cus_beta")

		rig.Contains(t, c.Output("", "tollgate", "stripe", "sync"), "no account has these subscribers: cus_new;")
		c.Do(request{Key: acme}).Want(200)
		u := ownUsage(c)
		rig.Equal(t, "acme", fmt.Sprint(u.Plan, " ", u.Credits), "pro 10")
		c.Admin("GET", "accounts/beta/usage", "").WantBody(`"plan":"pro"`, owed.ID)
		c.Admin("POST", "stripe/sync", `{"create_accounts": true}`).Want(200).
			WantBody(`"mended":0,"linked":1,"unlinked":[],"warnings":[],"next":""`)
		c.Admin("GET", "accounts/cus_new", "").WantBody(`"current_plan":"pro"`)
		c.Admin("GET", "accounts/cus_idle", "").Want(404)

		c.Admin("PATCH", "accounts/beta", `{"stripe_customer": ""}`).Want(200)
		c.Admin("DELETE", "accounts/cus_new?force=true", "").Want(200)
		c.Admin("POST", "stripe/sync", `{"create_accounts": true}`).WantBody(`"linked":0`)
	})
}

func TestEventsThatCannotApplyAreNotDroppedInSilence(t *testing.T) {
	t.Parallel()
	c, s := startShop(t, rig.Embedded, "", "")
	paid := func(more string) string {
		return fmt.Sprintf(`{"id": "evt_paid", "type": "checkout.session.completed", "created": %d,
			"data": {"object": {"id": "cs_1", "payment_status": "paid", %s}}}`, time.Now().Unix(), more)
	}
	s.pay(checkout(c, "acme", `"pack": "small"`))
	for _, tc := range []struct{ body, warning string }{
		{
			`{"id": "evt_1", "object": "v2.core.event", "type": "v1.invoice.paid", "created": "2030-01-01T00:00:00Z"}`,
			"payload style is Snapshot",
		},
		{`{"object": "v2.core.event", "type": "v1.billing.meter.error_report_triggered"}`, "dropped meter events"},
		{paid(`"metadata": {"tollgate_account": "acme", "tollgate_credits": "50,000"}`), "granted no credits"},
		{
			paid(`"mode": "subscription", "customer": "cus_other", "metadata": {"tollgate_account": "acme"}`),
			"another Stripe customer",
		},
	} {
		c.Do(signed("/stripe", "whsec_new", time.Now(), tc.body)).Want(200).WantBody(`"applied":false`)
		rig.Contains(t, fmt.Sprint(health(c).Warnings), tc.warning)
	}
	rig.Contains(t, c.Log(), "evt_paid", "50,000")
	deliver(c, paid(`"client_reference_id": "acme", "metadata": {}`))
	rig.Equal(t, "credits", ownUsage(c).Credits, 10)
}

func TestErasedAccountsPaymentsGrantNothingAgain(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c, s := startShop(t, store, "meter calls; report_every 1h", "")
		key := c.CreateKey(`{"account": "gone-for-good"}`)
		session := s.pay(checkout(c, "gone-for-good", `"pack": "small"`))
		c.Admin("PATCH", "accounts/gone-for-good", `{"plan": "pro"}`).Want(200)
		for range 17 {
			c.Do(request{Key: key.Secret}).Want(200)
		}
		c.Admin("DELETE", "accounts/gone-for-good", "").Want(409).WantBody("reports of usage")
		c.Admin("DELETE", "accounts/gone-for-good?force=true", "").Want(200)
		s.change("checkout.session.completed", session, func(*stripeObject) {})
		c.Admin("POST", "stripe/sync", `{}`).Want(200)
		export := c.Admin("GET", "export", "").Want(200)
		reports := c.Admin("GET", "stripe/reports", "").Want(200)
		rig.Lacks(t, export.Body+reports.Body, "gone-for-good")
	})
}
