package tollgate_test

import (
	"fmt"
	"net/http"
	"strconv"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// passing returns how many of n requests, made in turn, get 200.
func passing(c *rig.Caddy, n int, r request) (passed int) {
	for range n {
		if c.Do(r).Status == http.StatusOK {
			passed++
		}
	}
	return passed
}

func TestLimitIsExactUnderConcurrency(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "api_auth; api_limit 100 1h; PROXY")
		tally := rig.Tally(rig.AtOnce(150, func(int) *rig.Response { return c.Do(request{Key: acme}) }))
		rig.Equal(t, "statuses", fmt.Sprint(tally), "map[200:100 429:50]")
		c.Upstream.WantDeliveries(100)
	})
}

func TestWindowSlides(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		const n, window = 5, 4 * time.Second
		c := start(t, store, "", "api_auth; api_limit 5 4s; PROXY")
		call := request{Key: acme}

		// A fixed window would start anew at the next multiple of its length.
		time.Sleep(time.Until(time.Now().Add(window + time.Second).Truncate(window).Add(-time.Second)))
		began := time.Now()
		rig.Equal(t, "passed at the end of one window", passing(c, n, call), n)
		retryAfter, err := strconv.Atoi(c.Do(call).Want(429).Header.Get("Retry-After"))
		rig.Must(t, err)
		promised := time.Now().Add(time.Duration(retryAfter) * time.Second)

		// Refusals go on, across that boundary, until the first admission has left.
		rig.Eventually(t, "a request passes", func() bool {
			sent := time.Now()
			if c.Do(call).Status == 200 {
				return true
			}
			rig.Equal(t, "refused after Retry-After", sent.After(promised), false)
			return false
		})
		if took := time.Since(began); took < window {
			t.Errorf("request %d passed %s after the first", n+1, took)
		}
	})
}

func TestHeadersDescribeTheTighterLimit(t *testing.T) {
	t.Parallel()
	for _, limits := range []string{
		"api_limit 2 1m; api_limit 100 1m",
		"api_limit 100 1m; api_limit 2 1m",
		"api_limit { limit 100 1h; limit 2 1m }",
	} {
		t.Run(limits, func(t *testing.T) {
			rig.EachStore(t, func(t *testing.T, store string) {
				c := start(t, store, "", "api_auth; "+limits+"; PROXY")
				c.Upstream.HandleFunc("/own", func(w http.ResponseWriter, _ *http.Request) {
					w.Header().Set("X-RateLimit-Limit", "7")
				})
				began := time.Now().Unix()
				for i, remaining := range []string{"1", "0", "0"} {
					resp := c.Do(request{Path: "/own", Key: acme}).Want([]int{200, 200, 429}[i])
					resp.WantHeader("X-RateLimit-Limit", "2").WantHeader("X-RateLimit-Remaining", remaining)
					reset, _ := strconv.ParseInt(resp.Header.Get("X-RateLimit-Reset"), 10, 64)
					if reset < began+60 || reset > time.Now().Unix()+61 {
						t.Errorf("the reset is %d s after the first request", reset-began)
					}
				}
			})
		})
	}
}

func TestRefusalSpendsNoOtherDirectivesLimit(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "api_auth; api_limit 3 1h { by global }; api_limit 2 1h; PROXY")
		rig.Equal(t, "the flooder's requests", passing(c, 10, request{Key: acme}), 2)
		rig.Equal(t, "the neighbour's requests", passing(c, 10, request{Key: globex}), 1)
	})
}

func TestLoweredLimitCountsWhatWasSpent(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "api_auth; api_limit; PROXY")
		key := c.CreateKey(`{"account": "acme", "limits": [{"requests": 10, "window": "1h"}]}`)
		rig.Equal(t, "passed", passing(c, 5, request{Key: key.Secret}), 5)
		c.Admin("PATCH", "keys/"+key.ID, `{"limits": [{"requests": 3, "window": "1h"}]}`).Want(200)
		c.Do(request{Key: key.Secret}).Want(429).
			WantHeader("X-RateLimit-Limit", "3").WantHeader("X-RateLimit-Remaining", "0")
	})
}

func TestCallersOwnLimitApplies(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "plan pro { limit 3 1h }",
			`api_auth { allow_publishable; public /open }
				api_limit /custom { default publishable 7 1h }; api_limit; PROXY`)
		wantLimit := func(r request, limit string) {
			t.Helper()
			c.Do(r).Want(200).WantHeader("X-RateLimit-Limit", limit)
		}
		wantLimit(request{Key: acme}, "1000")
		wantLimit(request{Key: acmeBrowser}, "100")
		wantLimit(request{Path: "/open"}, "100")
		wantLimit(request{Path: "/custom", Key: acmeBrowser}, "7")

		c.Admin("PUT", "accounts/acme", `{"plan": "pro"}`).Want(200)
		rig.Equal(t, "one key on the plan", passing(c, 2, request{Key: acme}), 2)
		another := c.CreateKey(`{"account": "acme"}`)
		rig.Equal(t, "another key of the account", passing(c, 5, request{Key: another.Secret}), 1)
		rig.Equal(t, "its sandbox", passing(c, 5, request{Key: acmeSandbox}), 3)
		limited := c.CreateKey(`{"account": "acme", "limits": [{"requests": 50, "window": "1d"}]}`)
		wantLimit(request{Key: limited.Secret}, "50")
	})
}

func TestByChoosesWhoSharesALimit(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := rig.StartCaddy(t, rig.Config{
			Store: store, App: configKeys, Global: "servers { trusted_proxies static 127.0.0.1/32 }",
			Site: `api_auth
				api_limit /key 1 1h
				api_limit /account 1 1h { by account }
				api_limit /ip 1 1h { by ip }
				api_limit /tenant 1 1h { by t:{header.X-Tenant} }
				PROXY`,
		})
		from := func(ip string) []string { return []string{"X-Forwarded-For", ip} }
		for i, tc := range []struct {
			path, key string
			header    []string
			status    int
		}{
			{"/key", acme, nil, 200}, {"/key", acmeSandbox, nil, 200}, {"/key", acme, nil, 429},
			{"/account", acme, nil, 200}, {"/account", acmeSandbox, nil, 429}, {"/account", globex, nil, 200},
			{"/ip", acme, from("192.0.2.1"), 200},
			{"/ip", globex, from("::ffff:192.0.2.1"), 429},
			{"/ip", acme, from("192.0.2.2"), 200},
			{"/ip", acme, from("2001:db8::1"), 200},
			{"/ip", acme, from("2001:db8::2:2"), 429},
			{"/ip", acme, from("2001:db8:0:1::1"), 200},
			{"/tenant", acme, []string{"X-Tenant", "a"}, 200}, {"/tenant", globex, []string{"X-Tenant", "a"}, 429},
			{"/tenant", acme, nil, 200}, {"/tenant", globex, nil, 200}, {"/tenant", acme, nil, 429},
		} {
			resp := c.Do(request{Path: tc.path, Key: tc.key, Header: tc.header})
			rig.Equal(t, fmt.Sprint("request ", i, tc), resp.Status, tc.status)
		}
		rig.Contains(t, c.Log(), "trusted_proxies_strict")
	})
}

func TestDirectivesShareCountersOnlyByName(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", `api_limit /a 2 1h; api_limit /b 2 1h
		api_limit /shared/dear 4 1h { name shared; cost 3 }; api_limit /shared/* 4 1h { name shared }
		api_limit /weighted 10 1h { name weighted }
		handle /weighted { api_limit 10 1h { name weighted; cost 4 }; PROXY }
		handle /twice { api_limit; handle { api_limit; PROXY } }
		PROXY`)
	rig.Equal(t, "/a", passing(c, 3, request{Path: "/a"}), 2)
	rig.Equal(t, "/b", passing(c, 3, request{Path: "/b"}), 2)
	c.Do(request{Path: "/shared/dear"}).Want(200).WantHeader("X-RateLimit-Remaining", "1")
	c.Do(request{Path: "/shared/dear"}).Want(429)
	rig.Equal(t, "/shared/cheap", passing(c, 3, request{Path: "/shared/cheap"}), 1)
	rig.Equal(t, "/weighted", passing(c, 5, request{Path: "/weighted"}), 2)
	c.Do(request{Path: "/twice"}).WantHeader("X-RateLimit-Remaining", "99")

	c.Config.Site = "api_limit /new 2 1h; " + c.Config.Site
	rig.Must(t, c.Reload())
	c.Do(request{Path: "/a"}).Want(429)
	c.Do(request{Path: "/new"}).Want(200)
}

func TestHiddenAndShadowLimits(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "",
		"log; api_limit /hidden 1 1h { hide_headers }; api_limit /shadow 1 1h { name trial; shadow }; PROXY")
	c.Do(request{Path: "/hidden"}).Want(200).WantHeader("X-RateLimit-Limit")
	c.Do(request{Path: "/hidden"}).Want(429).WantHeader("X-RateLimit-Limit").WantHeader("Retry-After", "3600")
	rig.Equal(t, "passed in shadow", passing(c, 3, request{Path: "/shadow"}), 3)
	c.Stop()
	rig.Contains(t, c.Log(), `"shadowed":"limit:trial"`)
}

func TestOnStoreErrorOfALimit(t *testing.T) {
	t.Parallel()
	c := start(t, "store redis redis://"+rig.FreeAddr(t), "",
		`api_limit /local 2 1h; api_limit /allow 2 1h { on_store_error allow }
			api_limit /deny 2 1h { on_store_error deny }; PROXY`)
	rig.Equal(t, "local", passing(c, 4, request{Path: "/local"}), 2)
	rig.Equal(t, "allow", passing(c, 4, request{Path: "/allow"}), 4)
	c.Do(request{Path: "/deny"}).WantCode(503, "store_unavailable").WantHeader("Retry-After", "1")
}
