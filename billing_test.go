package tollgate_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const allowReplay = "api_billing { allow_replay; url https://example.com/pay }"

func suspend(c *rig.Caddy) {
	c.Admin("PATCH", "accounts/acme", `{"suspended": true}`).Want(200)
}

func makeOverdue(c *rig.Caddy) {
	c.Admin("PUT", "accounts/acme/invoices/in_1", `{"status": "open", "due_at": "`+daysFromNow(-8)+`"}`).Want(200)
}

func TestDebtorGetsOnlyItsStoredResponsesInAnyOrder(t *testing.T) {
	sites := map[string]string{
		"default":      "api_limit; BILLING; encode gzip; KEYS; api_meter; PROXY",
		"nested":       "BILLING; handle { KEYS; api_meter; PROXY }",
		"meter-inside": "route { BILLING; api_limit; api_meter; KEYS; PROXY }",
		"meter-first":  "route { api_meter; BILLING; KEYS; PROXY }",
		"keys-first":   "route { api_limit; KEYS; BILLING; api_meter; PROXY }",
		"twice":        "BILLING; handle { BILLING; KEYS; api_meter; PROXY }",
	}
	expand := strings.NewReplacer("BILLING", allowReplay,
		"KEYS", "api_idempotency { on_unknown release; on_store_error allow }")
	site := "api_auth; "
	for name, directives := range sites {
		site += "handle /" + name + "/* { " + expand.Replace(directives) + " }; "
	}
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "plan default { quota 100 month }", site)
		charges, firsts := make(map[string]request), make(map[string]*rig.Response)
		lost := func(name string) request {
			return request{Path: "/" + name + "/lost", Key: acme, Idem: name + " lost"}
		}
		for name := range sites {
			charges[name] = request{Path: "/" + name + "/charges", Key: acme, Idem: name, Body: `{"amount": 5}`}
			firsts[name] = c.Do(charges[name]).WantFresh(200)
			c.Upstream.Drop(lost(name).Path)
			c.Do(lost(name)).Want(502)
		}
		makeOverdue(c)
		for name, charge := range charges {
			t.Log(name)
			c.Do(charge).WantReplayOf(firsts[name])
			c.Do(lost(name)).WantCode(409, "idempotency_outcome_unknown")
			c.Do(request{Path: charge.Path, Key: acme, Idem: name, Body: "{}"}).WantCode(422, "idempotency_key_reused")
			for _, other := range []request{{Idem: "new"}, {Method: "POST"}, {Method: "PUT", Idem: name}, {}} {
				other.Path, other.Key = charge.Path, acme
				c.Do(other).WantCode(402, "payment_required").WantBody("in_1", "https://example.com/pay")
			}
		}
		c.Upstream.WantDeliveries(2 * len(sites))
		var usage ops.Usage
		c.Admin("GET", "accounts/acme/usage", "").Want(200).Decode(&usage)
		rig.Equal(t, "used and held", [2]int64{usage.Used, usage.Held}, [2]int64{int64(len(sites)), 0})

		c.Admin("PUT", "accounts/acme/invoices/in_1", `{"status": "paid"}`).Want(200)
		c.Do(request{Path: "/default/charges", Key: acme, Idem: "new"}).WantFresh(200)
	})
}

func TestNoHandlerServesADebtorOnTheWayToAReplay(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "api_auth; "+allowReplay+`
			handle /keyed { api_idempotency { required }; PROXY }
			handle /proxied { PROXY }
			handle /written { header X-Paid-For yes; respond "the goods" }
			handle /moved { redir https://example.com/goods }
			handle /files/* { api_idempotency { methods GET }; file_server browse }
			handle /admin/* { api_admin /admin/* }
			handle_errors { PROXY }`)
		suspend(c)
		for _, path := range []string{"/keyed", "/proxied", "/written", "/moved", "/files/", "/nowhere"} {
			for _, r := range []request{{Idem: "a"}, {Method: "POST"}, {}} {
				r.Path, r.Key = path, acme
				c.Do(r).WantCode(402, "payment_required").WantHeader("X-Paid-For").WantHeader("Location")
			}
		}
		boss := c.CreateKey(`{"account": "acme", "role": "admin"}`).Secret
		restore := request{Method: "PATCH", Path: "/admin/accounts/acme", Key: boss, Body: `{"suspended": false}`}
		c.Do(restore).WantCode(402, "payment_required")
		c.Do(request{Key: acme, Path: "/proxied"}).Want(402)
		c.Upstream.WantDeliveries(0)
	})
}

func TestPluginNeverGetsADebtorsRequest(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", `api_auth
		handle /direct { `+allowReplay+`; api_idempotency; route { cache; PROXY } }
		handle /hidden { `+allowReplay+`; route { cache; api_idempotency; PROXY } }`)
	first := c.Do(request{Path: "/direct", Key: acme, Idem: "a"}).WantFresh(200)
	suspend(c)
	c.Do(request{Path: "/direct", Key: acme, Idem: "a"}).WantReplayOf(first)
	c.Do(request{Path: "/direct", Key: acme, Method: "POST"}).Want(402)
	c.Do(request{Path: "/hidden", Key: acme, Idem: "b"}).Want(402)
	rig.Equal(t, "calls of the plugin", strings.Count(c.Log(), cacheWasAsked), 1)
	rig.Contains(t, c.Log(), "allow_replay did not pass a request on")
}

func TestDebtorsRetryWaitsForItsFirstAttempt(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "api_auth; "+allowReplay+"; api_idempotency { wait 0s }; PROXY")
		release, charge := c.Upstream.Hold("/slow"), request{Path: "/slow", Key: acme, Idem: "a"}
		first := c.Go(charge)
		c.Upstream.AwaitDeliveries(1)
		suspend(c)
		c.Do(charge).WantCode(409, "idempotency_in_progress")
		release()
		answer := (<-first).WantFresh(200)
		c.Do(charge).WantReplayOf(answer)
	})
}

func TestOutageSendsNoDebtorsRequestOn(t *testing.T) {
	t.Parallel()
	redis := rig.StartRedis(t)
	c := start(t, redis.Store(), "", "api_auth; "+allowReplay+"; api_idempotency { on_store_error allow }; PROXY")
	suspend(c)
	c.Do(request{Key: acme, Idem: "a"}).Want(402)
	c.Do(request{Key: globex}).Want(200)
	redis.Kill()
	c.Do(request{Key: acme, Idem: "a"}).WantCode(503, "store_unavailable")
	c.Do(request{Key: globex, Idem: "a"}).Want(200)
	c.Upstream.WantDeliveries(2)
}

func TestPaymentsExampleRunsNothingTwice(t *testing.T) {
	const example = "examples/stripe-like.Caddyfile"
	_, site, _ := strings.Cut(filesLike(t, example)[example], "api.example.com {")
	site = strings.Replace(strings.TrimSuffix(site, "}\n"), "app:8080", "UPSTREAM", 1)
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "errors stripe", site)
		c.Upstream.HandleFunc("/broken", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(500) })
		broken, charge := request{Path: "/broken", Key: acme, Idem: "a"}, request{Key: acme, Idem: "b"}
		failed, charged := c.Do(broken).WantFresh(500), c.Do(charge).WantFresh(200)
		c.Do(broken).WantReplayOf(failed)
		makeOverdue(c)
		c.Do(charge).WantReplayOf(charged)
		c.Upstream.WantDeliveries(2)
	})
}
