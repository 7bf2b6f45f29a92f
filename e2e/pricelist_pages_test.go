package e2e

import (
	"encoding/json"
	"fmt"
	"html"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const (
	acmeSettings = "/console/account/settings?id=acme"
	acmeGrant    = "/console/account/grant?id=acme"
	formulaLabel = `=1+1<b>`
)

// startPricedPages starts a Caddy whose credits are worth $0.001. Its account acme has used a quota of 2,000, and
// 1,016 of a promotion of 5,000: 1,500 under each of two labels, and 16 for a model.
func startPricedPages(t *testing.T) *rig.Caddy {
	t.Helper()
	awayFromMidnight()
	s := startStandIn(t)
	c := rig.StartCaddy(t, rig.Config{
		Store: rig.Embedded,
		App: acmeKey + s.option("meter calls") + `credit 0.001 USD
			plan default { quota 2000 month; features search; cost_limit 100000 5h; cost_limit 2000000 7d }
			plan basic { quota 50000 cycle; features batch export; cost_limit 9000 1m; stripe_price price_basic }
			pack small 1200000 { stripe_price price_small; expires 365d }`,
		Site: `api_console /console/*; api_portal /portal/*
			api_stripe_webhook /stripe { secret whsec_new; test_mode }
			api_auth; api_billing
			api_meter /data 1500 { label {query.label} }
			api_meter /v1/* { cost_tokens { price big* 1 2; max_output 100 } }
			PROXY`,
	})
	serveModel(c.Upstream)
	c.Admin("POST", "accounts/acme/credits",
		`{"id": "promo", "amount": 5000, "note": "Launch offer", "expires_at": "2099-01-31T00:00:00Z"}`).Want(200)
	c.Admin("POST", "accounts/acme/credits", `{"id": "order", "amount": 20000}`).Want(200)
	c.Do(request{Path: "/data?label=geocode", Key: acme}).Want(200)
	c.Do(request{Path: "/data?label=%3D1%2B1%3Cb%3E", Key: acme}).Want(200)
	c.Do(chat(`"model":"big-1"`)).Want(200)
	rig.Eventually(t, "all is charged", func() bool {
		return strings.Contains(c.Admin("GET", "accounts/acme/usage", "").Body, `"used":3016`)
	})
	return c
}

var htmlTag = regexp.MustCompile(`<[^>]*>`)

func singleSpaced(text string) string { return strings.Join(strings.Fields(text), " ") }

func textOfPage(page *rig.Response) string {
	return singleSpaced(html.UnescapeString(htmlTag.ReplaceAllString(page.Body, " ")))
}

// wantOwnTerms takes acme's quota, limits, limits on cost and features.
func wantOwnTerms(t *testing.T, c *rig.Caddy, want string) {
	t.Helper()
	var account ops.Account
	c.Admin("GET", "accounts/acme", "").Want(200).Decode(&account)
	rig.Equal(t, "its own terms", fmt.Sprintf("%q", account.AsText(",")), want)
}

func TestPagesShowAPriceListAsMoney(t *testing.T) {
	t.Parallel()
	c := startPricedPages(t)
	c.CreateKey(`{"account": "acme", "quota": {"amount": 500, "per": "day"}}`)
	customer, operator := c.SignIn(portalLink), c.SignIn("console_link")
	for _, page := range []*rig.Response{customer.Get("/portal/"), operator.Get("/console/account?id=acme")} {
		rig.Contains(t, textOfPage(page.Want(200)),
			"Quota left $0.00 of $2.00", "Credits $23.984", "Features search",
			"$96.984 of $100.00 in any 5 hours", "$1,996.984 of $2,000.00 in any 7 days",
			"$1.00 $2.00 $3.00 $4.00", ": $3.016",
			"Usage by label", "geocode 1 $1.50", formulaLabel+" 1 $1.50", "big-1 1 10 3 $0.016",
			"31 Jan 2099, 00:00 UTC Launch offer $3.984")
		rig.Lacks(t, page.Body, formulaLabel, "3,016")
	}
	rig.Contains(t, textOfPage(customer.Get("/portal/billing")),
		"$1,200.00 in credits", "expires 365 days after you pay",
		"$50.00 included", "Up to $9.00 of usage in any minute", "Features: batch, export",
		"promo 31 Jan 2099, 00:00 UTC +$5.00 $3.984", "order Never +$20.00 $20.00")
	customer.Get("/portal/keys").WantBody("Spends up to $0.50 a day")
	rig.Equal(t, "the CSV", customer.Get("/portal/usage.csv").Body,
		"date,used,from_quota,from_credits,postpaid,sandbox_used,"+
			"used_money,from_quota_money,from_credits_money,postpaid_money,sandbox_used_money,currency\n"+
			time.Now().UTC().Format(time.DateOnly)+",3016,2000,1016,0,0,3.016,2.00,1.016,0.00,0.00,USD\n")
	rig.Eventually(t, "the console's summary has money", func() bool {
		text := textOfPage(operator.Get("/console/").Want(200))
		return strings.Contains(text, "$3.016 by 1 accounts") && strings.Contains(text, "acme default $0.00 $3.016")
	})
}

func TestPortalOfAPlainConfigShowsNoNewTerms(t *testing.T) {
	t.Parallel()
	c, _ := startPages(t, rig.Embedded, "")
	c.Admin("POST", "accounts/acme/credits", `{"id": "order", "amount": 20000}`).Want(200)
	c.Do(request{Key: acme}).Want(200)
	v := c.SignIn(portalLink)
	text := textOfPage(v.Get("/portal/").Want(200)) + textOfPage(v.Get("/portal/billing").Want(200))
	rig.Contains(t, text, "Credits 20,000", "10 credits", "Date Why Credits", "+20,000")
	rig.Lacks(t, text, "label", "xpire", "Remaining", "Features", "limit on cost")
	c.SignIn("console_link").Submit(acmeGrant, "grant", "g", "money", "5").Want(400).WantBody("amount in credits")
}

func TestConsoleChangesOnlyTheTermsThatWereEdited(t *testing.T) {
	t.Parallel()
	c := startPricedPages(t)
	v := c.SignIn("console_link")
	v.Submit(acmeSettings, "quota", "50,000 per Month", "limits", "100 / minute, 5,000 1d",
		"cost_limits", "9000/1m,200,000 in 5h", "features", "export batch").
		Want(200).WantBody(`name="old_cost_limits" value="9000/1m, 200000/5h"`)
	const agreed = `{"50000/month" "100/1m,5000/1d" "9000/1m,200000/5h" "batch,export"}`
	wantOwnTerms(t, c, agreed)

	// These come from a page that was shown before the deal was made.
	v.Submit(acmeSettings, "name", "Acme", "quota", "", "old_quota", "", "limits", "1/1s", "old_limits", "1/1s").
		Want(200)
	v.Submit(acmeSettings, "quota", "", "old_quota", "", "cost_limits", "lots").Want(400).
		WantBody("Limits on cost: &#34;lots&#34; is not", `value="lots"`, `name="old_quota" value=""`)
	v.Submit(acmeSettings, "active", "false", "old_active", "true", "name", "", "old_name", "", "limits", "5/1M").
		Want(400).WantBody("5/1M&#34; is not", `value="false" selected`, `name="old_name" value=""`)
	v.Submit(acmeSettings, "plan", "gone", "old_plan", "gone", "limits", "lots").
		Want(400).WantBody(`<option value="gone" selected>`)
	for field, bad := range map[string][2]string{
		"quota":       {"5.00/month", "Quota: "},
		"limits":      {"100", "Rate limits: "},
		"cost_limits": {"$5/1h", "whole credits"},
		"features":    {"a/b", "the feature"},
	} {
		v.Submit(acmeSettings, field, bad[0]).Want(400).WantBody(bad[1])
	}
	wantOwnTerms(t, c, agreed)

	v.Submit(acmeSettings, "quota", "", "old_quota", "50000/month", "features", "", "old_features", "batch").Want(200)
	wantOwnTerms(t, c, `{"" "100/1m,5000/1d" "9000/1m,200000/5h" ""}`)
}

func TestConsoleGrantsMoneyThatExpires(t *testing.T) {
	t.Parallel()
	v := startPricedPages(t).SignIn("console_link")
	v.Submit(acmeGrant, "grant", "g", "money", "5", "amount", "5").Want(400).WantBody("either in USD or in credits")
	v.Submit(acmeGrant, "grant", "g", "money", "0.0005").Want(400).WantBody("not a whole number of credits")
	v.Submit(acmeGrant, "grant", "g", "money", "5", "expires_at", "2001-01-01").Want(400).
		WantBody("in the future", `value="2001-01-01"`)
	v.Submit(acmeGrant, "grant", "gift", "money", "7.25", "expires_at", "2098-03-01").Want(200)
	rig.Contains(t, textOfPage(v.Submit(acmeGrant, "grant", "few", "amount", "7").Want(200)),
		"gift 1 Mar 2098, 00:00 UTC +$7.25 $7.25", "few Never +$0.007", "In credits, worth $0.001 each")
}

func TestCommandsSetAndShowAPriceList(t *testing.T) {
	t.Parallel()
	c := startPricedPages(t)
	run := func(line string) string { return c.Tollgate(strings.Fields(line)...) }
	rig.Contains(t, singleSpaced(run("usage acme --by label")),
		"acme default $3.016 $2.00 $23.984", "search", "$100.00 5h $96.984", "big-1 $0.016 1 10 3 0 0")
	rig.Contains(t, run("usage acme --by label --csv"), "cache_write_tokens,used_money,currency\n",
		"\nacme,'"+formulaLabel+",1500,1,0,0,0,0,1.50,USD\n")
	rig.Contains(t, run("usage --csv"), "sandbox_used,used_money,",
		"\nacme,default,3016,2000,1016,0,0,3.016,2.00,1.016,0.00,0.00,USD\n")
	rig.Contains(t, run("summary"), "$3.016")
	var ranking ops.Ranking
	rig.Must(t, json.Unmarshal([]byte(run("usage --json")), &ranking))
	rig.Equal(t, "the most used", ranking.Credit.Money().Format(ranking.Items[0].Used), "$3.016")

	run("credits add acme --id gift --amount 700 --expires-at 2098-03-01")
	run("credits add acme --id fix --amount -1500 --expires-at never")
	rig.Contains(t, singleSpaced(run("credits list acme")),
		"fix -$1.50", "2098-03-01T00:00:00Z", "Launch offer $3.184 2099-01-31T00:00:00Z")
	rig.Contains(t, run("credits list acme --csv --remaining"),
		"note,remaining,expires_at,expired,amount_money,remaining_money,expired_money,currency\n", ",-1.50,0.00,")

	rig.Contains(t, singleSpaced(run("accounts update acme --quota 0/cycle --limit 10/1s --limit 99/1h "+
		"--cost-limit 9000/7d --features b,a")), "0/cycle 10/1s,99/1h 9000/7d a,b")
	_, err := c.Exec("tollgate", "accounts", "update", "acme", "--features", "")
	rig.Contains(t, fmt.Sprint(err), "to clear it, give: none")
	run("accounts update acme --quota none --limit none")
	wantOwnTerms(t, c, `{"" "" "9000/7d" "a,b"}`)
	run("accounts update acme --cost-limit none --features none")
	wantOwnTerms(t, c, `{"" "" "" ""}`)
}
