package e2e

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func grant(c *rig.Caddy, amount int) {
	grant := fmt.Sprintf(`{"id": "%d", "amount": %d}`, time.Now().UnixNano(), amount)
	c.Admin("POST", "accounts/acme/credits", grant).Want(200)
}

func usage(c *rig.Caddy) (u ops.Usage) {
	c.Admin("GET", "accounts/acme/usage", "").Want(200).Decode(&u)
	return u
}

// wantBooks checks acme's usage and balance, with nothing held.
func wantBooks(t *testing.T, c *rig.Caddy, used, credits int) {
	t.Helper()
	u := usage(c)
	rig.Equal(t, "used, credits and held", fmt.Sprint(u.Used, u.Credits, u.Held), fmt.Sprint(used, credits, 0))
}

// awayFromMidnight keeps a test of usage within one UTC day.
func awayFromMidnight() {
	if left := time.Until(time.Now().Truncate(24 * time.Hour).Add(24 * time.Hour)); left < time.Minute {
		time.Sleep(left)
	}
}

func startMetered(t *testing.T, store, app, site string) *rig.Caddy {
	t.Helper()
	awayFromMidnight()
	c := rig.StartCaddy(t, rig.Config{Store: store, App: acmeKey + app, Site: site})
	c.Upstream.HandleFunc("/status/{n}", func(w http.ResponseWriter, r *http.Request) {
		status, _ := strconv.Atoi(r.PathValue("n"))
		w.WriteHeader(status)
	})
	return c
}

func TestCreditsAreNeverOverspent(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		awayFromMidnight()
		nodes := 3
		if store == rig.Embedded {
			nodes = 1
		}
		fleet := startFleet(t, nodes, rig.Config{Store: store, Site: "api_auth; api_idempotency; api_meter; PROXY"})
		post := func(i int, amount string) *rig.Response {
			return fleet[i%nodes].Admin("POST", "accounts/acme/credits", `{"id": "order-1", "amount": `+amount+`}`)
		}
		grants := rig.AtOnce(5, func(i int) *rig.Response { return post(i, "50") })
		rig.Equal(t, "grants", fmt.Sprint(rig.Tally(grants)), "map[200:5]")
		post(0, "51").WantCode(409, "conflict")
		post(0, "9000000000000001").WantCode(400, "invalid_request")

		tally := rig.Tally(rig.AtOnce(200, func(i int) *rig.Response {
			return fleet[i%nodes].Do(request{Key: acme, Idem: []string{"", fmt.Sprint(i)}[i%2]})
		}))
		rig.Equal(t, "statuses", fmt.Sprint(tally), "map[200:50 402:150]")
		fleet[0].Upstream.WantDeliveries(50)
		wantBooks(t, fleet[0], 50, 0)
	})
}

func TestQuotaThenCreditsThenRefusal(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store,
			"plan free { quota 3 month }; plan none { quota 0 day }; plan open { quota 1 day; postpaid }",
			`api_auth { public /open }; api_billing { url https://pay }
				api_meter /status/* 7; api_meter /free 0; api_meter; PROXY`)
		plan := func(name string) { c.Admin("PUT", "accounts/acme", `{"plan": "`+name+`"}`).Want(200) }
		c.Do(request{Key: acme}).WantCode(402, "insufficient_credits").
			WantBody("https://pay").WantHeader("X-Credits-Remaining", "0")
		c.Do(request{Path: "/free", Key: acme}).Want(200)
		c.Do(request{Path: "/open"}).Want(200)
		plan("none")
		c.Do(request{Key: acme}).WantCode(402, "quota_exhausted")

		plan("free")
		grant(c, 6)
		c.Do(request{Key: acme}).Want(200).WantHeader("X-Quota-Remaining", "2").WantHeader("X-Credits-Remaining", "6")
		c.Do(request{Path: "/status/500", Key: acme}).Want(500).
			WantHeader("X-Quota-Remaining", "2").WantHeader("X-Credits-Remaining", "6")
		c.Do(request{Path: "/status/201", Key: acme}).Want(201).
			WantHeader("X-Quota-Remaining", "0").WantHeader("X-Credits-Remaining", "1")
		c.Do(request{Path: "/status/201", Key: acme}).WantCode(402, "insufficient_credits")

		plan("open")
		c.Do(request{Path: "/status/201", Key: acme}).Want(201)
		rig.Equal(t, "days", fmt.Sprint(usage(c).Days), fmt.Sprint([]ops.Day{
			{
				Date:  time.Now().UTC().Format(time.DateOnly),
				Tally: ops.Tally{Used: 15, FromQuota: 3, FromCredits: 6, Postpaid: 6},
			},
		}))
	})
}

func TestOnlyAnAnsweredRequestIsChargedAndOnlyOnce(t *testing.T) {
	t.Parallel()
	for name, site := range map[string]string{
		"meter last":  "api_auth; api_idempotency; api_meter { charge_on 2xx 422 }; PROXY",
		"meter first": "route { api_auth; api_meter { charge_on 2xx 422 }; api_idempotency; PROXY }",
	} {
		t.Run(name, func(t *testing.T) {
			rig.EachStore(t, func(t *testing.T, store string) {
				c := startMetered(t, store, "", site)
				c.Upstream.Drop("/drop")
				c.Upstream.HandleFunc("/broken", func(w http.ResponseWriter, _ *http.Request) {
					w.(http.Flusher).Flush()
					panic(http.ErrAbortHandler)
				})
				grant(c, 2)
				first := c.Do(keyed("/", "{}")).WantFresh(200).WantHeader("X-Credits-Remaining", "1")
				c.Do(keyed("/", "{}")).WantReplayOf(first)
				c.Do(keyed("/", "[]")).Want(422)
				for _, path := range []string{"/status/500", "/status/404", "/drop", "/broken"} {
					c.Do(keyed(path, ""))
				}
				c.Do(request{Path: "/status/500", Key: acme})
				c.Upstream.Stop()
				c.Do(request{Key: acme}).Want(502)
				c.Upstream.Start()
				wantBooks(t, c, 1, 1)

				c.Do(keyed("/status/422", "")).Want(422)
				if name == "meter last" {
					c.Do(keyed("/", "{}")).WantReplayOf(first).WantHeader("X-Credits-Remaining")
				}
				c.Do(keyed("/new", "")).Want(402)
				wantBooks(t, c, 2, 0)
				grant(c, 1)
				c.Do(keyed("/new", "")).WantFresh(200)
			})
		})
	}
}

func streamUntilCanceled(w http.ResponseWriter, r *http.Request) {
	fmt.Fprint(w, "x")
	w.(http.Flusher).Flush()
	<-r.Context().Done()
}

func TestStreamIsChargedThoughTheClientLeaves(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "", "api_auth; api_meter /priced { cost_header X-Cost }; api_meter; PROXY")
		c.Upstream.HandleFunc("/{name}", streamUntilCanceled)
		grant(c, 5)
		for _, path := range []string{"/stream", "/priced"} {
			resp, err := c.HTTP.Do(c.Build(request{Path: path, Key: acme}))
			rig.Must(t, err)
			_, err = io.ReadFull(resp.Body, make([]byte, 1))
			rig.Must(t, err)
			rig.Equal(t, "used while it streams", usage(c).Used, 1)
			rig.Must(t, resp.Body.Close())
		}
		rig.Eventually(t, "both are charged", func() bool { return usage(c).Used == 2 })
		wantBooks(t, c, 2, 3)
	})
}

func TestLeavingEarlyDoesNotLowerTheCharge(t *testing.T) {
	t.Parallel()
	c := startMetered(t, rig.Embedded, "", "api_auth; api_idempotency { timeout 100ms }; "+
		"api_meter /endless { cost_header X-Cost; timeout 100ms }; api_meter { cost_header X-Cost }; PROXY")
	c.Upstream.HandleFunc("/{name}", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Trailer", "X-Cost")
		for i := 0; (i < 10 || r.PathValue("name") == "endless") && r.Context().Err() == nil; i++ {
			fmt.Fprint(w, "x")
			w.(http.Flusher).Flush()
			time.Sleep(50 * time.Millisecond)
		}
		w.Header().Set("X-Cost", "70")
	})
	grant(c, 200)
	for _, r := range []request{keyed("/endless", ""), {Path: "/priced", Key: acme}, keyed("/priced", "")} {
		resp, err := c.HTTP.Do(c.Build(r))
		rig.Must(t, err)
		rig.Must(t, resp.Body.Close())
	}
	rig.Eventually(t, "nothing is held", func() bool { return usage(c).Held == 0 })
	wantBooks(t, c, 141, 59)
}

func TestHoldIsRenewedWhileItsNodeLivesAndRefundedAfter(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "", "api_auth; api_meter { lease 1500ms }; PROXY")
		c.Upstream.Hold("/slow")
		grant(c, 1)
		running := c.Go(request{Path: "/slow", Key: acme})
		c.Upstream.AwaitDeliveries(1)
		for began := time.Now(); time.Since(began) < 2*time.Second; time.Sleep(100 * time.Millisecond) {
			rig.Equal(t, "balance", usage(c).Balance, ops.Balance{Held: 1})
		}
		c.Kill()
		<-running
		c.Start()
		rig.Eventually(t, "the credit is back", func() bool { return usage(c).Credits == 1 })
		wantBooks(t, c, 0, 1)
	})
}

func TestUpstreamNamesTheCost(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "", "api_auth; api_idempotency; api_meter 2 { cost_header X-Cost }; PROXY")
		c.Upstream.HandleFunc("/{where}", func(w http.ResponseWriter, r *http.Request) {
			name, costs := "X-Cost", slices.Concat(r.URL.Query()["cost"], r.Header["X-Cost"])
			if r.PathValue("where") != "header" {
				if r.PathValue("where") == "trailer" {
					w.Header().Set("Trailer", name)
				} else {
					name = http.TrailerPrefix + name
				}
				w.(http.Flusher).Flush()
			}
			w.Header()[name] = costs
		})
		grant(c, 100)
		used := 0
		for path, cost := range map[string]int{
			"/header?cost=5": 5, "/header?cost=0": 0, "/trailer?cost=3": 3, "/late?cost=4": 4, "/header": 2,
			"/header?cost=-1": 2, "/header?cost=ten": 2, "/header?cost=1.5": 2,
			"/header?cost=1&cost=9": 2, "/header?cost=1000000001": 2,
		} {
			for _, idem := range []string{"", path, path} {
				resp := c.Do(request{Path: path, Key: acme, Idem: idem, Header: []string{"X-Cost", "0"}}).Want(200)
				rig.Lacks(t, fmt.Sprint(resp.Header, resp.Trailer), "X-Cost")
			}
			used += 2 * cost
			wantBooks(t, c, used, 100-used)
		}
		rig.Contains(t, c.Log(), "so the held cost applies", `["ten"]`)

		c.Do(request{Path: "/header?cost=100", Key: acme}).Want(200).
			WantHeader("X-Credits-Remaining", fmt.Sprint(-used))
		c.Do(request{Path: "/header?cost=0", Key: acme}).WantCode(402, "insufficient_credits")
	})
}

func TestSandboxPaysUnlessItIsFree(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startMetered(t, store, "key acme sk_test_acme",
			"api_auth; api_meter /free 3 { free_sandbox }; api_meter; PROXY")
		c.Do(request{Key: "sk_test_acme"}).Want(402)
		c.Do(request{Path: "/free", Key: acme}).Want(402)
		c.Do(request{Path: "/free", Key: "sk_test_acme"}).Want(200)
		wantBooks(t, c, 0, 0)
		rig.Equal(t, "sandbox usage", usage(c).SandboxUsed, 3)
	})
}

func TestChargeWaitsOutAStoreFailure(t *testing.T) {
	t.Parallel()
	relay := rig.StartRelay(t, rig.StartRedis(t).Addr)
	c := startMetered(t, rig.RedisStore("redis://"+relay.Addr, ""), "",
		"api_auth; api_idempotency; api_meter /allow { on_store_error allow }; api_meter { lease 100ms }; PROXY")
	grant(c, 10)
	c.Do(request{Key: acme}).Want(200)
	release := c.Upstream.Hold("/slow")
	unkeyed, withKey := c.Go(request{Path: "/slow", Key: acme}), c.Go(keyed("/slow", ""))
	c.Upstream.AwaitDeliveries(3)
	relay.Down()
	release()
	(<-unkeyed).WantCode(503, "store_unavailable")
	(<-withKey).WantCode(503, "store_unavailable")
	awaitLog(t, c, outageBegan)
	c.Do(request{Key: acme}).WantCode(503, "store_unavailable")
	c.Do(request{Path: "/allow", Key: acme}).Want(200)

	relay.Resume()
	awaitSettled(t, c)
	wantBooks(t, c, 3, 7)
	rig.Equal(t, "replayed", c.Do(keyed("/slow", "")).Replayed(), true)
}

func TestCallersAndOperatorsSeeUsage(t *testing.T) {
	t.Parallel()
	const account = `=1+1;@x,"y"`
	c := startMetered(t, rig.Embedded, "plan default { quota 10 month }",
		"api_auth { public /open }; api_usage /usage; api_usage /open; api_billing; api_meter 12; PROXY")
	key := c.CreateKey(fmt.Sprintf(`{"account": %q}`, account)).Secret
	rig.Contains(t, c.Tollgate("credits", "add", account, "--id", "a", "--amount", "9"), "9")
	c.Tollgate("credits", "add", account, "--id", "b", "--amount", "-4")
	c.Do(request{Key: key}).Want(200)
	c.Tollgate("invoices", "put", account, "in_1", "--status", "open", "--due-at", "2020-01-01")
	c.Do(request{Key: key}).WantCode(402, "payment_required")

	c.Do(request{Path: "/usage", Key: key}).Want(200).
		WantBody(`"plan":"default"`, `"used":12`, `"quota":10,"quota_remaining":0,"credits":3`, `"id":"in_1"`)
	c.Do(request{Path: "/usage", Key: acme}).Want(200).WantBody(`"used":0`, `"unpaid_invoices":[]`)
	c.Do(request{Path: "/usage", Key: key, Method: "POST"}).Want(405).WantHeader("Allow", "GET, HEAD")
	c.Do(request{Path: "/open"}).Want(401)

	today := time.Now().UTC().Format(time.DateOnly)
	table := strings.Join(strings.Fields(c.Tollgate("usage", account)), " ")
	rig.Contains(t, table, "default 12 10 3", today+" 12 10 2 0 0")
	rig.Contains(t, c.Tollgate("usage", account, "--json"), `"from_credits": 2`)
	rig.Equal(t, "CSV", c.Tollgate("usage", account, "--csv"),
		"account,date,used,from_quota,from_credits,postpaid,sandbox_used\n"+
			"\"'=1+1;'@x,\"\"y\"\"\","+today+",12,10,2,0,0\n")
	rig.Lacks(t, c.Tollgate("usage", account, "--from", "2020-01-01", "--to", "2020-12-31"), today+" ")
	c.Admin("GET", "accounts/acme/usage?from=2020-01-01", "").WantCode(400, "invalid_request")
}
