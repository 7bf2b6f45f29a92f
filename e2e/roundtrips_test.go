package e2e

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// On Redis, directives that run one after another share a call. No client can tell.

func TestRequestTakesTwoRedisRoundTripsAndFewCommands(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	c := startMetered(t, server.Store(), "plan default { quota 1000000 month }",
		"api_auth; api_limit 1000000 1h; api_billing; api_idempotency; api_meter /metered; PROXY")
	const n = 200
	for _, kind := range []struct {
		path          string
		keyed         bool
		scripts, most int
	}{{"/", false, 1, 7}, {"/metered", false, 2, 18}, {"/", true, 2, 17}, {"/metered", true, 2, 26}} {
		send := func(i int) {
			r := request{Path: kind.path, Key: acme}
			if kind.keyed {
				r.Idem = fmt.Sprint(kind.path, i)
			}
			c.Do(r).WantFresh(200)
		}
		send(n)
		// The node's own work in the background is lost in the rounding.
		commands := commandsDuring([]*rig.Redis{server}, func() {
			for i := range n {
				send(i)
			}
		})
		calls := infoNumber(t, server, "commandstats", "cmdstat_evalsha:calls")
		rig.Equal(t, fmt.Sprintf("the scripts of %+v", kind), calls/n, kind.scripts)
		if commands/n > kind.most {
			t.Errorf("%+v: a lone request takes %d commands", kind, commands/n)
		}
	}
}

// answers sends requests of every kind to a site with a limit of eight and two credits, and
// tells all that the client, the upstream and the operator see.
func answers(t *testing.T, store, site string) (seen []string) {
	t.Helper()
	c := startMetered(t, store, "", "api_auth; "+site)
	grant(c, 2)
	send := func(r request) {
		resp := c.Do(r)
		seen = append(seen, fmt.Sprint(r.Path, " ", resp.Status, " ", resp.Code(), " ", resp.Replayed(),
			resp.Header["X-Ratelimit-Remaining"], resp.Header["X-Credits-Remaining"], len(c.Upstream.Deliveries())))
	}
	for range 2 { // the second time, over the limit
		for _, r := range []request{
			{Path: "/free", Key: acme}, {Path: "/paid/1", Key: acme},
			keyed("/paid/2", "{}"), keyed("/paid/2", "{}"), keyed("/paid/3", ""),
			keyed("/free/large", strings.Repeat("x", 20_000)), {Path: "/paid/bad", Key: acme, Idem: `"`},
		} {
			send(r)
		}
		c.Admin("PATCH", "accounts/acme", `{"suspended": true}`).Want(200)
		send(keyed("/paid/suspended", ""))
		c.Admin("PATCH", "accounts/acme", `{"suspended": false}`).Want(200)
	}
	send(keyed("/paid/4", ""))
	c.Admin("DELETE", "limits?account=acme", "").Want(200)
	c.Admin("POST", "accounts/acme/credits", `{"id": "more", "amount": 5}`).Want(200)
	send(keyed("/paid/3", ""))
	send(keyed("/paid/4", ""))

	u := usage(c)
	counts := regexp.MustCompile(`(?m)^tollgate_(decisions|shadowed)_total.*`).FindAllString(scrape(t, c), -1)
	return append(append(seen, counts...), fmt.Sprint("used, left and held: ", u.Used, u.Credits, u.Held))
}

func TestSharedCallsAnswerAsSeparateOnesDo(t *testing.T) {
	t.Parallel()
	const limit, rest = "api_limit 8 1h { by account }; ", "api_billing; api_idempotency; api_meter /paid/*; "
	server := rig.StartRedis(t)
	for i, site := range []string{
		limit + rest + "PROXY",
		"api_limit 8 1h { by account; shadow }; " + rest + "PROXY",
		"route { api_limit 10 1h { by account }; " + limit + rest + "PROXY }",
		"route { " + limit + "respond /paid/1 201; request_header X-Paid 1; " + rest + "PROXY }",
		"route { " + limit + "api_meter /paid/*; api_billing; api_idempotency; PROXY }",
		"@keyed header Tollgate-Idempotency-Key *; " + limit + "api_idempotency; api_meter @keyed; PROXY",
		"route { " + limit + "handle /free* { PROXY }; handle { " + rest + "PROXY } }",
	} {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			t.Parallel()
			want := answers(t, rig.Embedded, site)
			got := answers(t, rig.RedisStore(server.URL(), fmt.Sprint("prefix site", i)), site)
			if !slices.Equal(got, want) {
				t.Errorf("%s\non Redis:\n%s\nembedded:\n%s", site, strings.Join(got, "\n"), strings.Join(want, "\n"))
			}
			sign := "/paid/4 429"
			if strings.Contains(site, "shadow") {
				sign = "tollgate_shadowed_total"
			}
			rig.Contains(t, strings.Join(got, "\n"), sign)
		})
	}
}

func TestFullRedisStillReplaysBehindALimit(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	c := startMetered(t, server.Store(), "plan default { postpaid }",
		"api_auth; api_limit 3 1h; api_idempotency; api_meter; PROXY")
	first := c.Do(keyed("/first", "{}")).WantFresh(200)
	server.Do("config", "set", "maxmemory", 1)
	c.Do(keyed("/first", "{}")).WantReplayOf(first)
	c.Do(keyed("/new", "{}")).WantCode(503, "store_unavailable")
	c.Do(request{Key: acme}).WantCode(503, "store_unavailable")
	c.Do(keyed("/first", "{}")).Want(429) // by the node's own count
	c.Upstream.WantDeliveries(1)
	rig.Equal(t, "refusals that left work behind", health(c).Unsettled, 0)
}
