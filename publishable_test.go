package tollgate_test

import (
	"net/http"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestShoppersUseUpNoLimitOfTheAccountsServer(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "plan default { limit 2 1h }; key acme pk_live_second", `api_auth { allow_publishable }
			api_limit /plan
			api_limit /account 2 1h { by account; name account }
			api_limit /named 2 1h { by {http.tollgate.account}; name named }
			api_limit /shared 2 1h { by {path}; name shared }
			PROXY`)
		for path, forServer := range map[string]int{"/plan": 2, "/account": 2, "/named": 2, "/shared": 0} {
			rig.Equal(t, path+" for shoppers", passing(c, 3, request{Path: path, Key: acmeBrowser}), 2)
			rig.Equal(t, path+" with another key", passing(c, 1, request{Path: path, Key: "pk_live_second"}), 0)
			rig.Equal(t, path+" for the server", passing(c, 3, request{Path: path, Key: acme}), forServer)
		}
		c.Admin("GET", "limits?account=acme", "").Want(200).WantBody(`"publishable":true`)
		c.Admin("DELETE", "limits?account=acme", "").Want(200)
		c.Do(request{Path: "/plan", Key: acmeBrowser}).Want(200)
	})
}

func TestShoppersTakeNoSlotOfTheAccountsServer(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "plan default { in_flight 1 }",
			"api_auth { allow_publishable }; api_limit { by account; in_flight 1 }; PROXY")
		release := c.Upstream.Hold("/slow")
		slow := c.Go(request{Path: "/slow", Key: acmeBrowser})
		c.Upstream.AwaitDeliveries(1)
		c.Do(request{Key: acmeBrowser}).WantCode(429, "concurrency_limit_exceeded")
		c.Do(request{Key: acme}).Want(200)
		release()
		(<-slow).Want(200)
	})
}

func TestShopperLearnsNothingOfTheAccountsFinances(t *testing.T) {
	const errorTexts = "{http.tollgate.error.code} {err.message} " +
		"{http.tollgate.error.message} {http.tollgate.error.dashboard_url}"
	rig.EachStore(t, func(t *testing.T, store string) {
		for _, format := range []string{"problem", "caddy"} {
			c := start(t, store, "plan default { quota 777 month }; errors "+format, `api_auth { allow_publishable }
				api_usage /usage; api_billing { url https://example.com/pay }; api_idempotency
				api_meter /dear 5555; api_meter /cheap; PROXY
				handle_errors { respond "`+errorTexts+`" {err.status_code} }`)
			c.Admin("PUT", "accounts/acme/invoices/in_1", `{"status": "paid"}`).Want(200)
			shop := func(r request, status int) *rig.Response {
				r.Key = acmeBrowser
				resp := c.Do(r).Want(status).WantHeader("X-Quota-Remaining").WantHeader("X-Credits-Remaining")
				rig.Lacks(t, resp.Body, " 777", " 5555", " is left", "in_1", "example.com")
				return resp
			}
			shop(request{Path: "/cheap"}, 200)
			shop(request{Path: "/cheap", Idem: format}, 200)
			shop(request{Path: "/dear"}, 402).WantBody("quota_exhausted")
			shop(request{Path: "/usage"}, 403)
			c.Do(request{Path: "/dear", Key: acme}).Want(402).WantBody("5555").WantHeader("X-Credits-Remaining", "0")
			makeOverdue(c)
			shop(request{}, 402).WantBody("payment_required")
			rig.Eventually(t, "the owner can see why", func() bool {
				return strings.Contains(c.Admin("GET", "refusals?account=acme", "").Body, "in_1")
			})
		}
	})
}

func TestUsageIsLimitedWithNoLimitInTheConfig(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "api_auth; api_usage /usage; PROXY")
		c.HTTP.Transport = new(http.Transport) // which keeps its connection
		rig.Equal(t, "reads", passing(c, 1001, request{Path: "/usage", Key: acme}), 1000)
		c.Do(request{Path: "/usage", Key: globex}).Want(200)
		c.Do(request{Key: acme}).Want(200)
		rig.Contains(t, c.Log(), "over its share", `"pool":"usage"`)
	})
}
