package e2e

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// startGuarded starts nodes behind a trusted proxy, with an upstream that takes the password "right".
func startGuarded(t *testing.T, store, guard, more string) []*rig.Caddy {
	t.Helper()
	nodes := 2
	if store == rig.Embedded {
		nodes = 1
	}
	fleet := startFleet(t, nodes, rig.Config{
		Store: store, Global: "servers { trusted_proxies static 127.0.0.1/32; trusted_proxies_strict }",

		Site: "api_guard { login /login { username json:user }; " + guard + " }; " +
			"api_auth { public /login /form /open }; " + more + "; PROXY",
	})
	fleet[0].Upstream.HandleFunc("/login", func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(20 * time.Millisecond)
		if !strings.Contains(rig.DeliveryOf(r).Body, "right") {
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	return fleet
}

func from(ip string, r request) request {
	r.Header = append([]string{"X-Forwarded-For", ip}, r.Header...)
	return r
}

func login(ip, user, password string) request {
	body := fmt.Sprintf(`{"user": %q, "password": %q}`, user, password)
	return from(ip, request{Method: "POST", Path: "/login", Body: body})
}

func listBlocks(c *rig.Caddy) []ops.Block {
	var page ops.Page[ops.Block]
	c.Admin("GET", "blocks", "").Want(200).Decode(&page)
	return page.Items
}

func TestFailedLoginsAreThrottledThenBlocked(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		fleet := startGuarded(t, store, "throttle 10ms; block_for 1h", "")
		c, node := fleet[0], func(i int) *rig.Caddy { return fleet[i%len(fleet)] }
		for i := range 10 {
			node(i).Do(login("192.0.2.1", "own", "right")).Want(200)
			resp := node(i).Do(login("::ffff:192.0.2.1", fmt.Sprint(i), "wrong")).Want(401)
			rig.Equal(t, fmt.Sprint("failure ", i+1, " is throttled"), resp.Header.Get("Retry-After") != "", i >= 7)
		}
		blocked := c.Do(login("192.0.2.1", "own", "right")).WantCode(429, "temporarily_blocked")
		rig.Equal(t, "has Retry-After", blocked.Header.Get("Retry-After") > "3000", true)
		c.Upstream.WantDeliveries(20)
		rig.Eventually(t, "anonymous requests are refused", func() bool {
			return c.Do(from("192.0.2.1", request{Path: "/open"})).Status == 429
		})
		c.Do(from("192.0.2.1", request{Path: "/open", Key: "junk"})).Want(429)
		c.Do(from("192.0.2.1", request{Key: "junk"})).Want(429)
		c.Do(from("192.0.2.1", request{Key: acme})).Want(200)
		c.Tollgate("blocks", "delete", listBlocks(c)[0].ID)
		c.Do(login("192.0.2.1", "own", "right")).Want(200).WantHeader("Retry-After")

		guesses := rig.AtOnce(80, func(i int) *rig.Response {
			return node(i).Do(login(fmt.Sprintf("2001:db8::%x", i), fmt.Sprint("u", i), "wrong"))
		})
		rig.Equal(t, "guesses at once, within a /64", fmt.Sprint(rig.Tally(guesses)), "map[401:10 429:70]")
		good := rig.AtOnce(60, func(i int) *rig.Response { return node(i).Do(login("192.0.2.2", "office", "right")) })
		rig.Equal(t, "good logins at once", fmt.Sprint(rig.Tally(good)), "map[200:60]")

		for i := range 20 {
			node(i).Do(login(fmt.Sprint("198.51.100.", i), []string{"Victim", " vICTIM"}[i%2], "wrong")).Want(401)
		}
		c.Do(login("198.51.100.99", "victim", "right")).Want(429)
		c.Do(login("198.51.100.1", "other", "right")).Want(200)
	})
}

func TestBadKeysBlockAnAddressUntilItEndsByItself(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startGuarded(t, store, "ip_failures 3; throttle 0s; block_for 2s; allow_ip 10.0.0.0/8", "")[0]
		for range 5 {
			c.Do(from("192.0.2.1", request{})).Want(401)
			c.Do(from("10.0.0.1", request{Key: "junk"})).Want(401)
		}
		for _, status := range []int{401, 401, 401, 429} {
			c.Do(from("192.0.2.1", request{Key: "junk"})).Want(status)
		}
		retry(t, c, login("192.0.2.1", "u", "right")).Want(200)
		rig.Eventually(t, "it is unlisted", func() bool { return len(listBlocks(c)) == 0 })
	})
}

func TestDoubtfulLoginCountsAgainstItsAddressAlone(t *testing.T) {
	t.Parallel()
	const logins = "login /form { username form:user; failure 200 }; login /basic { username basic }"
	c := startGuarded(t, rig.Embedded, "ip_failures 1; user_failures 1; "+logins, "")[0]
	for i, r := range []request{
		{Path: "/login", Body: `{"user": "a", "pad": "` + strings.Repeat("x", 1<<20) + `"}`},
		{Path: "/login", Body: `{"user": "a"`},
		{Path: "/login", Body: `{"user": "a", "USER": "b"}`},
		{Path: "/form", Body: "user=a&user=b"},
	} {
		r.Method = "POST"
		r = from(fmt.Sprint("192.0.2.", i), r)
		c.Do(r)
		rig.Equal(t, "the upstream has the body", c.Upstream.Last().Body == r.Body, true)
		r.Body = ""
		c.Do(r).Want(429)
	}
	c.Do(from("192.0.2.8", request{Method: "POST", Path: "/form", Body: "user=Form%40Example"}))
	c.Do(from("192.0.2.9", request{Path: "/basic", Key: "junk"})).Want(401)
	var users []string
	for _, b := range listBlocks(c) {
		if b.Kind == "user" {
			users = append(users, b.Value)
		}
	}
	rig.Equal(t, "blocked users", fmt.Sprint(users), "[form@example]")
}

func TestUntrustedPeerCannotChooseItsAddress(t *testing.T) {
	t.Parallel()
	c := rig.StartCaddy(t, rig.Config{Site: "api_guard { ip_failures 2; throttle 0s }; api_auth; PROXY"})
	for i, status := range []int{401, 401, 429} {
		c.Do(from(fmt.Sprint("192.0.2.", i), request{Key: "junk"})).Want(status)
	}
	rig.Equal(t, "blocked", listBlocks(c)[0].Value, "127.0.0.1")
}

func TestBlocksSpreadAndOutliveARestart(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		fleet := startGuarded(t, store, "block_ip 100.64.0.0/10; block_agent SQLmap", "")
		c, other := fleet[0], fleet[len(fleet)-1]
		feed := filepath.Join(t.TempDir(), "feed")
		const lines = "\ufeff; a feed\r\n203.0.113.0/24 ; SBL1\r\n\r\n2001:db8::1\t7 # seen\r\n"
		rig.Must(t, os.WriteFile(feed, []byte(lines), 0o600))
		rig.Contains(t, c.Tollgate("blocks", "import", feed, "--json"), `"added": 2`)
		c.Tollgate("blocks", "add", "BadBot/1", "--kind", "agent", "--ttl", "1h")
		c.Admin("POST", "blocks", `{"kind": "user", "value": "Root"}`).Want(201)
		rig.Must(t, os.WriteFile(feed, []byte("192.0.2.1\nnonsense\n"), 0o600))
		_, err := c.Exec("tollgate", "blocks", "import", feed)
		rig.Fails(t, err, "line 2", "nothing was imported")

		agent := func(name string) request { return request{Key: acme, Header: []string{"User-Agent", name}} }
		listed := from("::ffff:203.0.113.9", request{Key: acme})
		blocked := []request{
			listed, from("100.64.0.1", request{}), from("2001:db8::2", request{}),
			agent("x badbot/1.0"), agent("sqlmap"), login("192.0.2.1", "ROOT", "right"),
		}
		for _, r := range blocked {
			c.Do(r).WantCode(403, "blocked")
			rig.Eventually(t, "the other node refuses", func() bool { return other.Do(r).Status == 403 })
		}
		c.Kill()
		c.Start()
		for _, r := range blocked {
			c.Do(r).WantCode(403, "blocked")
		}
		c.Do(from("192.0.2.1", agent("goodbot"))).Want(200)

		id := listBlocks(c)[1].ID
		c.Admin("DELETE", "blocks/"+id, "").Want(200)
		c.Admin("DELETE", "blocks/"+id, "").Want(404)
		c.Do(listed).Want(200)
		rig.Eventually(t, "the other node serves", func() bool { return other.Do(listed).Status == 200 })
	})
}

func TestGuardHoldsWhileRedisIsDown(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	c := startGuarded(t, server.Store(), "ip_failures 2; throttle 0s", "")[0]
	c.Tollgate("blocks", "add", "203.0.113.9")
	server.Kill()
	c.Do(from("203.0.113.9", request{Path: "/open"})).Want(403)
	for _, status := range []int{401, 401, 429} {
		c.Do(login("192.0.2.1", "u", "wrong")).Want(status)
	}
	c.Do(from("192.0.2.1", request{Path: "/open"})).Want(429)
	server.Start()
	rig.Eventually(t, "the soft block is listed", func() bool {
		return strings.Contains(c.Admin("GET", "blocks", "").Body, "192.0.2.1")
	})
}

func TestShadowModeServesAndRecords(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		const more = "api_limit /limited 1 1h { name tight }; api_billing"
		fleet := startGuarded(t, store, "ip_failures 1; block_ip 203.0.113.9", more)
		c, other := fleet[0], fleet[len(fleet)-1]
		limited, listed := request{Path: "/limited", Key: acme}, from("203.0.113.9", request{Key: acme})
		c.Do(limited).Want(200)
		other.Do(limited).Want(429)
		c.Tollgate("shadow", "on")
		id := c.Do(limited).Want(200).Header.Get("X-Request-Id")
		c.Do(listed).Want(200)
		c.Do(login("192.0.2.1", "u", "wrong")).Want(401)
		c.Do(login("192.0.2.1", "u", "right")).Want(200)
		const counts = `{"block_ip":1,"ip_failures":1,"limit:tight":1}`
		c.Admin("GET", "shadow", "").WantBody(`{"enabled":true,"counts":` + counts + "}")
		events := strings.Join(strings.Fields(other.Tollgate("shadow", "events")), " ")
		rig.Contains(t, events, "limit:tight refuse acme 127.0.0.1 GET /limited "+id)
		rig.Eventually(t, "the other node is in shadow", func() bool { return other.Do(limited).Status == 200 })
		rig.Equal(t, "blocks", len(listBlocks(c)), 0)

		c.Do(request{Key: "junk"}).Want(401)
		c.Admin("PATCH", "accounts/acme", `{"suspended": true}`).Want(200)
		c.Do(listed).Want(402)
		c.Tollgate("shadow", "off")
		c.Do(listed).Want(403)
		c.Config.App += "shadow"
		rig.Must(t, c.Reload())
		c.Do(listed).Want(402)
	})
}

// outcomes sends a request to each node in turn, n times or until it is blocked. It returns
// what became of the requests, each run of one outcome once.
func outcomes(t *testing.T, fleet []*rig.Caddy, r request, n int) string {
	t.Helper()
	var seen []string
	for i := 0; i < n && !slices.Contains(seen, "blocked"); i++ {
		switch resp := fleet[i%len(fleet)].Do(r); {
		case resp.Code() == "temporarily_blocked":
			seen = append(seen, "blocked")
		case resp.Header.Get("Retry-After") != "":
			seen = append(seen, "throttled")
		case resp.Status == 200 || resp.Status == 401:
			seen = append(seen, "served")
		default:
			t.Error(resp)
		}
	}
	return strings.Join(slices.Compact(seen), " ")
}

// Which rhythms are too regular is tested in internal/abuse. Nothing here depends on how fast the machine is.
func TestOrdinaryCallersPassAmongStuffersAndScrapers(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		const scraperGuard = "@pages not path /login; " +
			"api_scraper_guard @pages { samples 10; min_variation 1; throttle 1ms }"
		fleet := startGuarded(t, store, "throttle 1ms", scraperGuard)
		const stopped, nat = "served throttled blocked", "192.0.2.1"
		rig.Equal(t, "a stuffer", outcomes(t, fleet, login(nat, "u", "wrong"), 20), stopped)

		// Requests with no pause are regular unless the machine stalls, so another scraper may have to try.
		scraper := netip.MustParseAddr("198.18.0.0")
		rig.Eventually(t, "a scraper is throttled and then blocked", func() bool {
			scraper = scraper.Next()
			return outcomes(t, fleet, from(scraper.String(), request{Path: "/open"}), 30) == stopped
		})

		// The eighth request is the first to be judged, and follows a pause that dwarfs the other gaps.
		for _, ip := range []string{nat, nat, scraper.String()} {
			person := from(ip, request{Key: fleet[0].CreateKey(`{"account": "acme"}`).Secret})
			began := time.Now()
			rig.Equal(t, "a person at "+ip, outcomes(t, fleet, person, 7), "served")
			time.Sleep(4 * time.Since(began))
			rig.Equal(t, "that person, after a pause", outcomes(t, fleet, person, 1), "served")
		}
	})
}

func TestLoginsWhoseClientsLeaveAreCounted(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := startGuarded(t, store, "ip_failures 3; throttle 0s; login /form", "")[0]
		defer c.Upstream.Hold("/form")()
		for i := range 3 {
			ctx, leave := context.WithCancel(t.Context())
			answer := c.Go(from("192.0.2.1", request{Method: "POST", Path: "/form", Context: ctx}))
			c.Upstream.AwaitDeliveries(i + 1)
			leave()
			<-answer
		}
		c.Do(login("192.0.2.1", "u", "right")).Want(429)
	})
}

func TestGuardInShadowLeavesAnotherInForce(t *testing.T) {
	t.Parallel()
	const inShadow = "api_guard /* { login /login; ip_failures 1; shadow }"
	c := startGuarded(t, rig.Embedded, "ip_failures 3; throttle 0s", inShadow)[0]
	for _, r := range []request{login("192.0.2.1", "u", "wrong"), from("192.0.2.2", request{Key: "junk"})} {
		for _, status := range []int{401, 401, 401, 429} {
			c.Do(r).Want(status)
		}
	}
	c.Admin("GET", "shadow", "").WantBody(`"ip_failures":6`)
}

func TestGoodLoginsAtOncePassWhileThrottled(t *testing.T) {
	t.Parallel()
	c := startGuarded(t, rig.Embedded, "throttle 1s", "")[0]
	for range 7 {
		c.Do(login("192.0.2.1", "u", "wrong")).Want(401)
	}
	good := rig.AtOnce(60, func(int) *rig.Response { return c.Do(login("192.0.2.1", "u", "right")) })
	rig.Equal(t, "answers", fmt.Sprint(rig.Tally(good)), "map[200:60]")
}

func TestThrottledPostEndsWhenItsClientLeaves(t *testing.T) {
	t.Parallel()
	c := startGuarded(t, rig.Embedded, "ip_failures 4; throttle 1m; login /form", "log")[0]
	for range 3 {
		c.Do(login("192.0.2.1", "u", "wrong")).Want(401)
	}
	conn := c.Dial()
	fmt.Fprint(conn, "POST /form HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 192.0.2.1\r\nContent-Length: 3\r\n\r\na=1")
	rig.Must(t, conn.CloseWrite())
	rig.Eventually(t, "the request ends", func() bool { return strings.Contains(c.Log(), `"uri":"/form"`) })
	c.Upstream.WantDeliveries(3)
}

func TestFeedIsReadStrictlyAndShortensNoBlock(t *testing.T) {
	t.Parallel()
	c := startGuarded(t, rig.Embedded, "", "")[0]
	for _, feed := range []string{"10.3.0.0 255.255.255.0 ; net", "10.2.0.1;10.2.0.9", "10.6.0.0 /24"} {
		_, err := c.Pipe(feed, "tollgate", "blocks", "import", "-")
		rig.Fails(t, err, "line 1 has more than one address")
	}
	_, err := c.Pipe("# nothing\n", "tollgate", "blocks", "import", "-")
	rig.Fails(t, err, "lists nothing")

	c.Tollgate("blocks", "add", "badbot", "--kind", "agent")
	const agents = "BadBot ; seen\nEvil (a; http://b) // scraper\n\"Quoted\""
	_, err = c.Pipe(agents, "tollgate", "blocks", "import", "-", "--kind", "agent", "--ttl", "1h")
	rig.Must(t, err)
	var got []string
	for _, b := range listBlocks(c) {
		got = append(got, fmt.Sprintf("%s ends: %t", b.Value, b.ExpiresAt != nil))
	}
	rig.Equal(t, "blocks", strings.Join(got, ", "),
		"badbot ends: false, evil (a; http://b) ends: true, quoted ends: true")
}

func TestFeedDoesNotBlockOnesOwnNetworkUnlessTold(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "api_guard; PROXY")
	const feed = "127.0.0.0/8\n192.0.2.1"
	rig.Contains(t, c.Output(feed, "tollgate", "blocks", "import"), "127.0.0.0/8", "--include-private")
	c.Do(request{Key: acme}).Want(200)
	c.Output(feed, "tollgate", "blocks", "import", "--include-private")
	c.Do(request{Key: acme}).WantCode(403, "blocked")
}
