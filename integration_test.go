package tollgate_test

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/caddy-tollgate/tollgate"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestMain(m *testing.M) {
	rig.CollectRarely()
	rig.Main(m, caddycmd.Main)
}

// Keys that start puts in every config.
const (
	acme        = "sk_live_acme"
	acmeSandbox = "sk_test_acme"
	acmeBrowser = "pk_live_acme"
	globex      = "sk_live_globex"

	configKeys = "key acme " + acme + "; key acme " + acmeSandbox + "; " +
		"key acme " + acmeBrowser + "; key globex " + globex + "; "

	chain = "api_auth; api_limit; api_billing; api_idempotency; PROXY"
)

type request = rig.Request

// start starts a Caddy with the keys above, more of the tollgate option, and a site.
func start(t *testing.T, store, app, site string) *rig.Caddy {
	t.Helper()
	return rig.StartCaddy(t, rig.Config{Store: store, App: configKeys + app, Site: site})
}

func daysFromNow(n int) string { return time.Now().AddDate(0, 0, n).Format(time.RFC3339) }

func TestMainJobWhereverTheDirectivesStand(t *testing.T) {
	t.Parallel()
	for name, site := range map[string]string{
		"at site level, in reverse": "PROXY; api_idempotency; api_billing; api_limit; api_auth",
		"around a handle":           "api_auth; api_limit; api_billing; api_idempotency; handle { PROXY }",
		"inside a handle":           "handle /v1/* { " + chain + " }",
	} {
		t.Run(name, func(t *testing.T) {
			rig.EachStore(t, func(t *testing.T, store string) {
				c := start(t, store, "", site)
				key := c.CreateKey(`{"account": "initech", "limits": [{"requests": 4, "window": "1h"}]}`).Secret
				charge := request{Path: "/v1/charges", Key: key, Idem: "order-1", Body: `{"amount": 5}`}

				c.Do(request{Path: charge.Path}).WantCode(401, "credentials_missing")
				first := c.Do(charge).WantFresh(200)
				c.Do(charge).WantReplayOf(first)
				charge.Body = `{"amount": 6}`
				c.Do(charge).WantCode(422, "idempotency_key_reused")
				c.Admin("PATCH", "accounts/initech", `{"suspended": true}`).Want(200)
				c.Do(charge).WantCode(402, "payment_required")
				c.Do(charge).WantCode(429, "rate_limit_exceeded")

				c.Upstream.WantDeliveries(1)
				rig.Equal(t, "account", c.Upstream.Last().Header.Get("Tollgate-Account"), "initech")
			})
		})
	}
}

func TestRouteGivesAnotherOrder(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "route { api_auth; api_billing; api_idempotency; api_limit 1 1h; PROXY }")
		key := c.CreateKey(`{"account": "acme"}`)
		first := c.Do(request{Key: key.Secret, Idem: "a"}).WantFresh(200)
		for range 3 {
			c.Do(request{Key: key.Secret, Idem: "a"}).WantReplayOf(first).WantHeader("X-RateLimit-Limit")
		}
		c.Do(request{Key: key.Secret, Idem: "b"}).WantCode(429, "rate_limit_exceeded")
		c.Admin("DELETE", "limits?key="+key.ID, "").Want(200)
		c.Do(request{Key: key.Secret, Idem: "b"}).WantFresh(200)
		c.Upstream.WantDeliveries(2)
	})
}

func TestOurRefusalIsNeverStoredWhateverReleaseOnSays(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"problem", "caddy"} {
		c := start(t, rig.Embedded, "errors "+format,
			"route { api_auth; api_idempotency { release_on none }; api_billing; PROXY }")
		c.Admin("PATCH", "accounts/acme", `{"suspended": true}`).Want(200)
		c.Do(request{Key: acme, Idem: "a"}).Want(402)
		c.Admin("PATCH", "accounts/acme", `{"suspended": false}`).Want(200)
		c.Do(request{Key: acme, Idem: "a"}).WantFresh(200)
	}
}

func TestInvoiceStopsTheAccountAfterItsGrace(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "api_auth { public /open }; api_billing { url https://example.com/pay }; PROXY")
		put := func(body string) { c.Admin("PUT", "accounts/acme/invoices/in_1", body).Want(200) }

		put(`{"status": "open", "due_at": "` + daysFromNow(-6) + `"}`)
		c.Do(request{Key: acme}).Want(200)
		put(`{"status": "open", "due_at": "` + daysFromNow(-8) + `"}`)
		c.Do(request{Key: acme}).WantCode(402, "payment_required").
			WantBody(`"dashboard_url":"https://example.com/pay"`, "in_1")
		c.Do(request{Key: globex}).Want(200)
		c.Do(request{Path: "/open"}).Want(200)
		put(`{"status": "paid"}`)
		c.Do(request{Key: acme}).Want(200)
	})
}

func TestTheClockAloneEndsTheGrace(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "api_auth; api_billing { grace 0s }; PROXY")
		due := time.Now().Add(time.Second)
		invoice := `{"status": "open", "due_at": "` + due.Format(time.RFC3339Nano) + `"}`
		c.Admin("PUT", "accounts/acme/invoices/in_1", invoice).Want(200)
		rig.Eventually(t, "the account is refused", func() bool { return c.Do(request{Key: acme}).Status == 402 })
		rig.Equal(t, "refused before it was due", time.Now().Before(due), false)
	})
}

func TestReloadsAndValidationDisturbNothing(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		const site = "api_auth; api_limit 1000000 1h; api_idempotency; PROXY"
		c := start(t, store, "", site)
		charge := request{Key: acme, Idem: "before"}
		first := c.Do(charge).WantFresh(200)

		var sent atomic.Int64
		var load sync.WaitGroup
		var stop atomic.Bool
		for range 4 {
			load.Go(func() {
				for !stop.Load() && sent.Load() < 50_000 {
					r := request{Key: acme, Idem: fmt.Sprint(sent.Add(1))}
					resp := c.Do(r)
					// With or without Tollgate, Go's server hangs up on a connection
					// that it accepted just as it was shut down. No handler has run
					// then, which the counts below confirm.
					if resp.Status == 0 {
						resp = c.Do(r)
					}
					if resp.Status != 200 || resp.Err != nil || resp.Replayed() {
						t.Errorf("request %s: %s", r.Idem, resp)
					}
				}
			})
		}
		defer load.Wait()
		defer stop.Store(true)
		for range 3 {
			rig.Must(t, c.Reload())
		}
		_, err := c.Exec("validate", "--config", c.WriteConfig())
		rig.Must(t, err)
		c.Config.Site = "api_limit 1 1m { name x }; api_limit 2 1m { name x }"
		rig.Fails(t, c.Reload(), "different limits")
		c.Admin("GET", "accounts/acme", "").Want(200)
		stop.Store(true)
		load.Wait()

		c.Do(charge).WantReplayOf(first).WantHeader("X-RateLimit-Remaining", fmt.Sprint(1000000-sent.Load()-2))
		c.Upstream.WantDeliveries(int(sent.Load()) + 1)
	})
}

func TestReloadOntoAnotherStoreLetsGoOfTheFirst(t *testing.T) {
	t.Parallel()
	first, second := "store embedded "+t.TempDir(), "store embedded "+t.TempDir()
	c := start(t, first, "", chain)
	release := c.Upstream.Hold("/slow")
	charge := request{Path: "/slow", Key: acme, Idem: "a"}
	running := c.Go(charge)
	c.Upstream.AwaitDeliveries(1)

	c.Config.Store = second
	rig.Must(t, c.Reload())
	release()
	answer := (<-running).WantFresh(200)
	start(t, first, "", chain).Do(charge).WantReplayOf(answer)
}

func TestReloadWithAWrongRedisPasswordFailsAndKeepsServing(t *testing.T) {
	t.Parallel()
	addr := rig.StartRedis(t, "--requirepass", "right").Addr
	c := start(t, rig.RedisStore("redis://:right@"+addr, ""), "", chain)
	c.Config.Store = rig.RedisStore("redis://:hunter2@"+addr, "")
	rig.Fails(t, c.Reload(), "WRONGPASS")
	c.Do(request{Key: acme, Idem: "a"}).Want(200)
	rig.Lacks(t, c.Log(), "hunter2")
}

func TestKillKeepsKeysAndResponses(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", chain)
		key, revoked := c.CreateKey(`{"account": "acme"}`), c.CreateKey(`{"account": "acme"}`)
		c.Admin("DELETE", "keys/"+revoked.ID, "").Want(200)
		charge := func(i int) *rig.Response { return c.Do(request{Key: key.Secret, Idem: fmt.Sprint(i)}) }
		before := rig.AtOnce(40, charge)

		c.Kill()
		c.Start()
		for i, first := range before {
			charge(i).WantReplayOf(first.Want(200))
		}
		c.Do(request{Key: revoked.Secret}).WantCode(401, "api_key_revoked")
		c.Upstream.WantDeliveries(len(before))
	})
}

func TestCleanRestartKeepsWindows(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "api_auth; api_limit 1 1h; PROXY")
		c.Do(request{Key: acme}).Want(200)
		c.Stop()
		c.Start()
		c.Do(request{Key: acme}).Want(429)
	})
}

func TestNoSecretIsStoredOrLogged(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	for _, store := range []string{rig.Embedded, server.Store()} {
		c := rig.StartCaddy(t, rig.Config{Global: "debug", Store: store, Site: "log; " + chain})
		key := c.CreateKey(`{"account": "acme"}`)
		c.Do(request{Key: key.Secret, Idem: "a"}).Want(200)
		c.Upstream.Stop()
		c.Do(request{Key: key.Secret}).Want(502)
		c.Stop()
		rig.Lacks(t, c.Log(), key.Secret)

		pattern := filepath.Join(c.Dir, "caddy", "tollgate", "*")
		if store != rig.Embedded {
			pattern = filepath.Join(server.Client.ConfigGet(t.Context(), "dir").Val()["dir"], "*", "*.incr.aof")
		}
		files, err := filepath.Glob(pattern)
		rig.Must(t, err)
		rig.Equal(t, "files", len(files), 1)
		stored, err := os.ReadFile(files[0])
		rig.Must(t, err)
		rig.Contains(t, string(stored), key.ID)
		rig.Lacks(t, string(stored), key.Secret[len("sk_live_"):])
	}
}
