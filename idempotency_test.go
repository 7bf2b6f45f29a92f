package tollgate_test

import (
	"fmt"
	"net/http"
	"strconv"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestDuplicatesAtOnceRunOnce(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "api_auth; api_limit; api_idempotency { wait 1m }; PROXY")
		release := c.Upstream.Hold("/slow")
		key := c.CreateKey(`{"account": "acme"}`)
		all := make(chan []*rig.Response)
		go func() {
			all <- rig.AtOnce(50, func(int) *rig.Response {
				return c.Do(request{Path: "/slow", Key: key.Secret, Idem: "a", Body: "{}"})
			})
		}()
		rig.Eventually(t, "all have arrived", func() bool {
			var windows struct{ Items []struct{ Remaining int } }
			c.Admin("GET", "limits?key="+key.ID, "").Decode(&windows)
			return windows.Items[0].Remaining == 950
		})
		release()

		replays := 0
		for _, resp := range <-all {
			if resp.Want(200).WantBody(`{"id":1}`).Replayed() {
				replays++
			}
		}
		rig.Equal(t, "replays", replays, 49)
		c.Upstream.WantDeliveries(1)
	})
}

func TestDuplicateThatOutwaitsGets409(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "api_auth; api_idempotency { wait 50ms }; PROXY")
		release := c.Upstream.Hold("/slow")
		charge := request{Path: "/slow", Key: acme, Idem: "a"}
		running := c.Go(charge)
		c.Upstream.AwaitDeliveries(1)
		c.Do(charge).WantCode(409, "idempotency_in_progress").WantHeader("Retry-After", "1")
		c.Do(request{Path: "/other", Key: acme, Idem: "a"}).WantCode(422, "idempotency_key_reused")
		release()
		c.Do(charge).WantReplayOf(<-running)
	})
}

func TestReplayHasTheUpstreamsHeadersAndItsOwn(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "header X-Origin {header.Origin}; header +Vary Origin; "+chain)
		c.Upstream.HandleFunc("/charges", func(w http.ResponseWriter, r *http.Request) {
			w.Header()["X-Many"] = []string{"b", "a"}
			w.Header().Set("Vary", "Accept")
			w.Header().Set("Set-Cookie", "session=1")
			w.Header().Set("X-Request-Id", r.Header.Get("X-Request-Id"))
			w.WriteHeader(http.StatusCreated)
			rig.Answer(w, r)
		})
		charge := request{Path: "/charges", Key: acme, Idem: `"a b"`, Body: "{}", Header: []string{"Origin", "one"}}
		first := c.Do(charge).WantFresh(201).WantHeader("Set-Cookie", "session=1")
		first.WantHeader("X-Request-Id", c.Upstream.Last().Header.Get("X-Request-Id"))
		rig.Equal(t, "the key upstream", c.Upstream.Last().Header.Get("Tollgate-Idempotency-Key"), "a b")

		charge.Idem, charge.Method, charge.Header = "", "POST", []string{"Origin", "two", "X-Idempotency-Key", "a b"}
		replay := c.Do(charge).WantReplayOf(first)
		replay.WantHeader("Set-Cookie").WantHeader("X-Origin", "two").WantHeader("X-RateLimit-Remaining", "998")
		for _, name := range []string{"X-Many", "Vary", "Content-Type", "Content-Length", "Server", "Via", "Date"} {
			replay.WantHeader(name, first.Header.Values(name)...)
		}
		if ids := replay.Header.Values("X-Request-Id"); len(ids) != 1 || ids[0] == first.Header.Get("X-Request-Id") {
			t.Errorf("the replay's request ID is %q", ids)
		}
	})
}

func TestScopeChoosesWhoSharesAKey(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "key acme sk_live_second", `api_auth { allow_publishable; public /anon/* }
			api_idempotency /key { scope key }
			@public path */public; api_idempotency @public { scope public }
			@tenant path */tenant; api_idempotency @tenant { scope {header.X-Tenant} }
			api_idempotency
			PROXY`)
		tenant := func(name string) []string { return []string{"X-Tenant", name} }
		for i, tc := range []struct {
			path, key string
			header    []string
			replayed  bool
		}{
			{"/", acme, nil, false}, {"/", "sk_live_second", nil, true},
			{"/", globex, nil, false}, {"/", acmeSandbox, nil, false}, {"/", acmeBrowser, nil, false},
			{"/key", acme, nil, false}, {"/key", "sk_live_second", nil, false}, {"/key", acme, nil, true},
			{"/public", acme, nil, false}, {"/public", acmeBrowser, nil, true},
			{"/public", globex, nil, false}, {"/public", acmeSandbox, nil, false},
			{"/tenant", acme, tenant("a"), false}, {"/tenant", acme, tenant("b"), false},
			{"/tenant", globex, tenant("a"), false},
			{"/tenant", "sk_live_second", tenant("a"), true},
			{"/anon/", "theirs-1", nil, false}, {"/anon/", "theirs-2", nil, false}, {"/anon/", "theirs-1", nil, true},
			{"/anon/", acme, nil, false}, {"/anon/", globex, nil, false},
			{"/anon/public", "", nil, false}, {"/anon/public", "theirs-1", nil, true},
			{"/anon/tenant", "", tenant("a"), false}, {"/anon/tenant", "", tenant("a"), true},
		} {
			resp := c.Do(request{Path: tc.path, Key: tc.key, Idem: "same", Header: tc.header}).Want(200)
			rig.Equal(t, fmt.Sprint("request ", i, tc, " is a replay"), resp.Replayed(), tc.replayed)
		}
		c.Do(request{Path: "/anon/", Idem: "same"}).WantCode(401, "credentials_missing")
		c.Do(request{Path: "/anon/tenant", Idem: "same"}).WantCode(401, "credentials_missing")
		rig.Contains(t, c.Log(), "scope public or scope <placeholder>")
	})
}

func TestReplayFollowsTheAccountAndNotTheKey(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", chain)
		old := c.CreateKey(`{"account": "initech"}`)
		first := c.Do(request{Key: old.Secret, Idem: "a"}).WantFresh(200)
		var successor rig.Key
		c.Admin("POST", "keys/"+old.ID+"/rotate", `{"overlap": "1h"}`).Want(201).Decode(&successor)
		c.Do(request{Key: old.Secret, Idem: "a"}).WantReplayOf(first)
		c.Admin("DELETE", "keys/"+old.ID, "").Want(200)
		c.Do(request{Key: old.Secret, Idem: "a"}).WantCode(401, "api_key_revoked").WantHeader("Idempotent-Replayed")
		c.Do(request{Key: successor.Secret, Idem: "a"}).WantReplayOf(first)
	})
}

func TestOnMismatch(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "",
		"api_auth; api_idempotency /400 { on_mismatch 400 }; api_idempotency /replay { on_mismatch replay }; PROXY")
	c.Do(request{Path: "/400", Key: acme, Idem: "a", Body: "1"}).Want(200)
	c.Do(request{Path: "/400", Key: acme, Idem: "a", Body: "2"}).WantCode(400, "idempotency_key_reused")

	first := c.Do(request{Path: "/replay", Key: acme, Idem: "b", Body: "1"})
	c.Do(request{Path: "/replay", Key: acme, Idem: "b", Body: "2"}).WantReplayOf(first)
	c.Do(request{Path: "/replay?x", Key: acme, Idem: "b", Body: "1"}).WantCode(422, "idempotency_key_reused")
	c.Do(request{Method: "PATCH", Path: "/replay", Key: acme, Idem: "b", Body: "1"}).
		WantCode(422, "idempotency_key_reused")
}

func TestKeyIsFreeAfterItsTTL(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "api_auth; api_idempotency { ttl 300ms }; PROXY")
		c.Do(request{Key: acme, Idem: "a"}).WantFresh(200)
		rig.Eventually(t, "it runs again", func() bool {
			return !c.Do(request{Key: acme, Idem: "a"}).Want(200).Replayed()
		})
		c.Upstream.WantDeliveries(2)
	})
}

func TestMethodsHeaderAndRequired(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", `api_auth
		api_idempotency /put { methods put; header Request-Key; required }; api_idempotency /default; PROXY`)
	twice := func(r request) bool {
		r.Key = acme
		c.Do(r).WantFresh(200)
		return c.Do(r).Want(200).Replayed()
	}
	for method, covered := range map[string]bool{
		"POST": true, "post": true, "PATCH": true, "DELETE": true, "PUT": false, "GET": false,
	} {
		rig.Equal(t, method+" is covered", twice(request{Method: method, Path: "/default", Idem: method}), covered)
	}
	rig.Equal(t, "a request with no key is covered", twice(request{Method: "POST", Path: "/default"}), false)
	named := request{Method: "PUT", Path: "/put", Header: []string{"Request-Key", "a"}}
	rig.Equal(t, "the named header is read", twice(named), true)
	rig.Equal(t, "another method needs no key", twice(request{Method: "POST", Path: "/put"}), false)
	c.Do(request{Method: "PUT", Path: "/put", Key: acme, Idem: "a"}).
		WantCode(400, "idempotency_key_missing").WantBody("Request-Key")
}

func TestUpstreamsStatusDecidesTheRetry(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", `api_auth
			api_idempotency /none/* { release_on none }
			api_idempotency /named/* { release_on 409 502 }
			api_idempotency
			PROXY`)
		c.Upstream.HandleFunc("/{policy}/{status}", func(w http.ResponseWriter, r *http.Request) {
			status, _ := strconv.Atoi(r.PathValue("status"))
			w.WriteHeader(status)
		})
		for want, paths := range map[string][]string{
			"replay": {
				"default/200", "default/303", "default/400", "default/402",
				"default/409", "default/499", "none/500", "none/429", "named/500",
			},
			"new": {
				"default/401", "default/408", "default/425", "default/429",
				"default/500", "default/503", "named/409", "named/502",
			},
			"unknown": {"default/502", "default/504", "none/502", "named/504"},
		} {
			for _, path := range paths {
				r := request{Path: "/" + path, Key: acme, Idem: path}
				status, _ := strconv.Atoi(path[len(path)-3:])
				first, before := c.Do(r).WantFresh(status), len(c.Upstream.Deliveries())
				retry := c.Do(r)
				switch want {
				case "replay":
					retry.WantReplayOf(first)
				case "unknown":
					retry.WantCode(409, "idempotency_outcome_unknown")
				default:
					retry.WantFresh(status)
					before++
				}
				c.Upstream.WantDeliveries(before)
			}
		}
	})
}
