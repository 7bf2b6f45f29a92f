package e2e

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func changeAcme(c *rig.Caddy, change string) *rig.Response {
	return c.Admin("PATCH", "accounts/acme", change)
}

func grantFor(c *rig.Caddy, id string, amount int, d time.Duration) (body string) {
	at := time.Now().Add(d).Format(time.RFC3339Nano)
	body = fmt.Sprintf(`{"id": %q, "amount": %d, "expires_at": %q}`, id, amount, at)
	c.Admin("POST", "accounts/acme/credits", body).Want(200)
	return body
}

// grantsLeft returns what remains and has expired of each of acme's grants.
func grantsLeft(c *rig.Caddy) map[string]string {
	var page ops.Page[ops.PastGrant]
	c.Admin("GET", "accounts/acme/credits", "").Want(200).Decode(&page)
	left := make(map[string]string)
	for _, g := range page.Items {
		left[g.ID] = fmt.Sprint(g.Remaining, "/", g.Expired)
	}
	return left
}

func labelsOf(c *rig.Caddy) string {
	var u ops.Usage
	c.Admin("GET", "accounts/acme/usage?by=label", "").Want(200).Decode(&u)
	return fmt.Sprint(u.Labels)
}

func TestFeatureIsAskedForBeforeMoney(t *testing.T) {
	t.Parallel()
	c := startMetered(t, rig.Embedded,
		"plan default { features basic }; plan pro { features export batch }; plan team { features batch }",
		`api_auth { public /batch/open; allow_publishable }
			api_require /batch* { feature batch }; api_require /both { feature batch export; feature beta }
			api_billing { url https://pay/{http.tollgate.account} }; api_meter; PROXY`)
	rig.Contains(t, fmt.Sprint(health(c).Warnings), "the feature beta, but no plan has it")
	c.Admin("PUT", "accounts/acme", `{"suspended": true}`).Want(200)
	batch := request{Path: "/batch", Key: acme}
	c.Do(batch).WantCode(403, "upgrade_required").
		WantBody(`"plans":["pro","team"]`, `"dashboard_url":"https://pay/acme"`, "the feature batch")
	c.Do(request{Path: "/batch/open"}).Want(401)
	visitor := c.CreateKey(`{"account": "acme", "type": "publishable"}`)
	refusal := c.Do(request{Path: "/batch", Key: visitor.Secret}).WantCode(403, "upgrade_required")
	rig.Lacks(t, refusal.Body, "pay", "team")

	changeAcme(c, `{"features": ["beta", "export"]}`).Want(200)
	c.Do(request{Path: "/both", Key: acme}).WantCode(403, "upgrade_required").WantBody(`"plans":["pro","team"]`)
	changeAcme(c, `{"plan": "pro"}`).Want(200)
	c.Do(batch).WantCode(402, "payment_required")
	changeAcme(c, `{"suspended": false}`).Want(200)
	grant(c, 1)
	c.Do(request{Path: "/both", Key: acme, Header: []string{"Tollgate-Features", "all"}}).Want(200)
	rig.Equal(t, "the features", fmt.Sprint(c.Upstream.Last().Header["Tollgate-Features"]), "[batch beta export]")
}

func TestAccountsOwnTermsReplaceItsPlans(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "plan default { quota 1 month; limit 100 1m; cost_limit 1 1h }",
			"api_auth; api_limit; api_meter; PROXY")
		c.Admin("PUT", "accounts/acme", `{"quota": {"amount": 3, "per": "day"},
			"limits": [{"requests": 50, "window": "1h"}], "cost_limits": [{"amount": 9, "window": "5h"}]}`).Want(200)
		changeAcme(c, `{"name": "Acme"}`).WantBody(`"quota":{"amount":3,"per":"day"}`, `"requests":50`)
		c.Do(request{Key: acme}).Want(200).WantHeader("X-Quota-Remaining", "2").WantHeader("X-Ratelimit-Limit", "50")
		rig.Equal(t, "calls that the quota has left", callsUntilRefused(c), 2)
		c.Admin("GET", "accounts/acme/usage", "").WantBody(`"quota":3`, `"amount":9`, `"remaining":6`)

		for bad, cause := range map[string]string{
			`{"quota": {"per": "day"}}`:                        "quota must be",
			`{"limits": [{"requests": 0, "window": "1m"}]}`:    "must allow",
			`{"cost_limits": [{"amount": 1, "window": "0s"}]}`: "from 1s",
			`{"features": ["two words"]}`:                      "two words",
		} {
			changeAcme(c, bad).WantCode(400, "invalid_request").WantBody(cause)
		}
		changeAcme(c, `{"quota": null, "limits": null}`).Want(200)
		c.Do(request{Key: acme}).WantCode(402, "quota_exhausted").WantHeader("X-Ratelimit-Limit", "100")
	})
}

func TestLimitOnCostHoldsOverAFleet(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		nodes := 3
		if store == rig.Embedded {
			nodes = 1
		}
		fleet := startFleet(t, nodes, rig.Config{
			Store: store, App: "credit 0.01 USD; plan default { postpaid; cost_limit 50 2s; cost_limit 1000 1h }; ",
			Site: "api_auth; api_idempotency; api_meter /huge 51; api_meter /open 0 { cost_header X-Cost }; " +
				"api_meter 10; PROXY",
		})
		c := fleet[0]
		rig.Contains(t, fmt.Sprint(health(c).Warnings), "can pass a cost_limit")
		release := c.Upstream.Hold("/slow")
		answers := make(chan *rig.Response, 20)
		for i := range cap(answers) {
			go func() {
				answers <- fleet[i%nodes].Do(request{Path: "/slow", Key: acme, Idem: []string{"", fmt.Sprint(i)}[i%2]})
			}()
		}
		for range 15 {
			(<-answers).WantCode(429, "cost_limit_exceeded").WantHeader("Retry-After", "2").WantBody("$0.50 in 2s")
		}
		release()
		for range 5 {
			(<-answers).Want(200)
		}
		c.Do(request{Path: "/huge", Key: acme}).WantCode(429, "cost_limit_exceeded").
			WantHeader("Retry-After").WantBody("can never pass")

		refused := c.Do(request{Key: acme})
		for refused.Status == 200 { // on a machine that has paused for the whole window
			refused = c.Do(request{Key: acme})
		}
		wait, err := strconv.Atoi(refused.Want(429).Header.Get("Retry-After"))
		rig.Must(t, err)
		time.Sleep(time.Duration(wait) * time.Second)
		c.Do(request{Key: acme}).Want(200)
	})
}

func TestPromotionExpiresByTheClockAndLeavesNoDebt(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		events := startSink(t, sinkSecret)
		c := startMetered(t, store,
			"plan default { low_credits 5 }; "+events.option("types credits.expired credits.low"),
			"api_auth; api_meter 30; PROXY")
		c.Admin("POST", "accounts/acme/credits", `{"id": "lasting", "amount": 4}`).Want(200)
		promotion := grantFor(c, "promo", 100, 4*time.Second)
		c.Do(request{Key: acme}).Want(200).WantHeader("X-Credits-Remaining", "74")
		rig.Equal(t, "the grants", fmt.Sprint(grantsLeft(c)), "map[lasting:4/0 promo:70/0]")

		expired := events.await("credits.expired", 1)[0]
		rig.Equal(t, "the event", fmt.Sprint(expired.Subject, expired.Data.GrantID, expired.Data.Amount), "acmepromo70")
		rig.Equal(t, "what is left", events.await("credits.low", 1)[0].Data.Remaining, 4)
		c.Admin("POST", "accounts/acme/credits", promotion).Want(200).WantBody(`"credits":4`)
		c.Do(request{Key: acme}).WantCode(402, "insufficient_credits")
		rig.Equal(t, "the grants", fmt.Sprint(grantsLeft(c)), "map[lasting:4/0 promo:0/70]")

		for bad, cause := range map[string]string{
			`{"id": "a", "amount": 1, "expires_at": "2020-01-01T00:00:00Z"}`:  "in the future",
			`{"id": "b", "amount": -1, "expires_at": "2999-01-01T00:00:00Z"}`: "takes credits away",
		} {
			c.Admin("POST", "accounts/acme/credits", bad).WantCode(400, "invalid_request").WantBody(cause)
		}
		const withExpiry = `{"id": "lasting", "amount": 4, "expires_at": "2999-01-01T00:00:00Z"}`
		c.Admin("POST", "accounts/acme/credits", withExpiry).WantCode(409, "conflict")
	})
}

func TestRefundOfAnExpiredPackTakesBackOnlyWhatWasSpent(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		events := startSink(t, sinkSecret)
		c, s := startShop(t, store, "",
			"pack brief 10 { stripe_price price_small; expires 3s }; "+events.option("types credits.granted"))
		session := s.pay(checkout(c, "acme", `"pack": "brief"`))
		for range 5 { // of which the quota pays for two
			c.Do(request{Key: acme}).Want(200)
		}
		rig.Eventually(t, "the pack has expired", func() bool { return usage(c).Credits == 0 })
		deliver(c, fmt.Sprintf(`{"type": "charge.refunded", "created": %d,
			"data": {"object": {"payment_intent": %q, "amount": 1000, "amount_refunded": 1000}}}`,
			time.Now().Unix(), session.PaymentIntent))
		s.change("checkout.session.completed", session, func(*stripeObject) {})
		wantBooks(t, c, 5, -3)
		rig.Equal(t, "the refund's event", events.await("credits.granted", 2)[1].Data.Amount, -3)
		c.Admin("GET", "accounts/acme/credits", "").WantBody(`"amount":-3`)
	})
}

func TestUsageIsDividedByLabel(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		events := startSink(t, sinkSecret)
		c, _ := startModel(t, store, events.option("types usage.recorded"),
			"api_meter /geocode 2 { label geocode }; api_meter /named 3 { label {query.as} }; "+modelSite, 10_000)
		for _, path := range []string{"/geocode", "/geocode", "/named", "/named?as=%7Benv.HOME%7D%00"} {
			c.Do(request{Path: path, Key: acme}).Want(200)
		}
		c.Do(chat(`"model": "big-1"`)).Want(200)
		wantUsed(t, c, 26)
		rig.Equal(t, "the labels", labelsOf(c),
			"[{big-1 16 1 10 3 0 0} {geocode 4 2 0 0 0 0} { 3 0 0 0 0 0} {{env.HOME}\ufffd 3 1 0 0 0 0}]")
		recorded := events.await("usage.recorded", 5)
		rig.Equal(t, "the events' labels", recorded[0].Data.Label+" "+recorded[4].Data.Label, "geocode big-1")
	})
}

func TestPriceListSurvivesAMoveAndGoesWithItsAccount(t *testing.T) {
	t.Parallel()
	awayFromMidnight()
	events := startSink(t, sinkSecret)
	start := func(store string) *rig.Caddy {
		return rig.StartCaddy(t, rig.Config{
			Store: store, App: "plan default { cost_limit 10 1h }; " + events.option("types credits.expired"),
			Site: "api_auth; api_meter 4 { label search }; PROXY",
		})
	}
	redis := rig.StartRedis(t)
	first, second, third := start(rig.Embedded), start(redis.Store()), start(rig.Embedded)
	call := request{Key: first.CreateKey(`{"account": "acme"}`).Secret}
	grantFor(first, "year", 50, 365*24*time.Hour)
	changeAcme(first, `{"features": ["beta"]}`).Want(200)
	first.Do(call).Want(200)
	second.Admin("POST", "import", first.Admin("GET", "export", "").Want(200).Body).Want(200)
	second.Do(call).Want(200)
	grantFor(second, "brief", 7, 2*time.Second)
	export := second.Admin("GET", "export", "").Want(200).Body
	second.Admin("DELETE", "accounts/acme?force=true", "").Want(200)
	third.Admin("POST", "import", export).Want(200)

	third.Do(call).WantCode(429, "cost_limit_exceeded")
	rig.Equal(t, "the expiry", events.await("credits.expired", 1)[0].Data.Amount, 7)
	rig.Equal(t, "the grants", fmt.Sprint(grantsLeft(third)), "map[brief:0/7 year:42/0]")
	rig.Equal(t, "the labels", labelsOf(third), "[{search 8 2 0 0 0 0}]")
	rig.Equal(t, "the features", fmt.Sprint(usage(third).Features), "[beta]")

	for _, pattern := range []string{"*:ledger:*", "*:ledgers", "*credit_expiries*"} {
		rig.Equal(t, "what the erasure has left", fmt.Sprint(redis.Client.Keys(t.Context(), pattern).Val()), "[]")
	}
	third.Admin("DELETE", "accounts/acme?force=true", "").Want(200)
	rig.Lacks(t, third.Admin("GET", "export", "").Body, "search", "year", "windows")
}
