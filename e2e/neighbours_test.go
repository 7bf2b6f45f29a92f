package e2e

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// These look closer than the matrix does at what a client gets beside Caddy's directives.

func TestErrorRouteFetchesItsPageButSendsNoWrite(t *testing.T) {
	t.Parallel()
	aside := rig.StartUpstream(t)
	c := rig.StartCaddy(t, rig.Config{App: acmeKey + "errors caddy", Site: `api_auth
		forward_auth ` + aside.Addr + ` { uri /allow }
		api_idempotency { methods POST GET }; PROXY
		handle_errors { reverse_proxy /drop/page* ` + aside.Addr + ` { method GET; rewrite /sorry }; PROXY }`})
	aside.HandleFunc("/sorry", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "sorry") })
	c.Upstream.Drop("/drop/")
	for _, method := range []string{"POST", "GET"} {
		page, again := keyed("/drop/page"+method, ""), keyed("/drop/again"+method, "")
		page.Method, again.Method = method, method
		for range 2 { // the second is our 409, which goes to the error route too
			c.Do(page).WantBody("sorry")
			c.Do(again).Want(499)
		}
	}
	c.Upstream.WantDeliveries(4)
	rig.Contains(t, c.Log(), "kept a reverse_proxy from sending a keyed request")
}

func TestFileOfAnAccelRedirectIsServedFirstAndOnReplay(t *testing.T) {
	const fetch = `{ header -Content-Length; rewrite * {%s.header.X-Accel-Redirect}; method GET; reverse_proxy %s }`
	rig.EachStore(t, func(t *testing.T, store string) {
		files := rig.StartUpstream(t)
		files.HandleFunc("GET /invoice.pdf", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "the file") })
		matcher := "@accel header X-Accel-Redirect *; handle_response @accel "
		c := startMetered(t, store, "", "api_auth; api_idempotency; api_meter { cost_header X-Cost }"+
			"; intercept /outside { "+matcher+fmt.Sprintf(fetch, "resp", files.Addr)+" }"+
			"; reverse_proxy /inside UPSTREAM { "+matcher+fmt.Sprintf(fetch, "rp", files.Addr)+" }; PROXY")
		c.Upstream.HandleFunc("/{where}", func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("X-Accel-Redirect", "/invoice.pdf")
			w.Header().Set("X-Cost", "5")
		})
		grant(c, 20)
		for _, path := range []string{"/outside", "/inside"} {
			first := c.Do(keyed(path, "")).WantFresh(200).WantBody("the file")
			c.Do(keyed(path, "")).WantReplayOf(first)
			c.Do(request{Path: path, Key: acme}).Want(200).WantBody("the file")
		}
		c.Upstream.WantDeliveries(4)
		wantBooks(t, c, 20, 0)
	})
}

func TestErrorMadeOfAnAnswerIsReplayedThroughTheErrorRoute(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, `api_idempotency; PROXY { handle_response { error "not for you" 403 } }
			handle_errors { respond "{err.status_code}: {err.message}" }`)
		first := c.Do(keyed("/", "{}")).WantFresh(403).WantBody("403: not for you")
		c.Do(keyed("/", "{}")).WantReplayOf(first)
		c.Upstream.WantDeliveries(1)
	})
}

func TestChargeFollowsTheUpstreamsOwnStatus(t *testing.T) {
	t.Parallel()
	c := startMetered(t, rig.Embedded, "", `api_auth; api_meter
		PROXY { @bad status 500; replace_status @bad 200; @made status 201; handle_response @made { respond 404 } }`)
	grant(c, 5)
	c.Do(request{Path: "/status/500", Key: acme}).Want(200).WantHeader("X-Credits-Remaining", "5")
	c.Do(request{Path: "/status/201", Key: acme}).Want(404).WantHeader("X-Credits-Remaining", "4")
	wantBooks(t, c, 1, 4)
}

func TestErrorRouteCanChargeForWhatItServes(t *testing.T) {
	t.Parallel()
	c := startMetered(t, rig.Embedded, "",
		"api_auth; api_meter; reverse_proxy "+rig.FreeAddr(t)+"; handle_errors { api_meter 2; PROXY }")
	grant(c, 5)
	c.Do(request{Key: acme}).Want(200)
	wantBooks(t, c, 2, 3)
}

func TestProxyRetriesAKeyedRequestOnlyIfItNeverLeft(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "api_idempotency { methods GET POST }; reverse_proxy "+rig.FreeAddr(t)+
		" UPSTREAM { lb_policy round_robin; lb_retries 4; lb_retry_match { method GET POST } }")
	c.Upstream.Drop("/drop/")
	for _, method := range []string{"GET", "POST"} {
		good, dropped := keyed("/"+method, ""), keyed("/drop/"+method, "")
		good.Method, dropped.Method = method, method
		c.Do(good).WantFresh(200)
		c.Do(dropped).Want(502)
		c.Do(dropped).WantCode(409, "idempotency_outcome_unknown")
	}
	c.Upstream.WantDeliveries(4)

	// A request with no key is retried as ever.
	c.Do(request{Path: "/drop/unkeyed", Key: acme}).Want(502)
	rig.Equal(t, "it was sent again", len(c.Upstream.Deliveries()) > 5, true)
}

func TestErrorRouteCannotRepeatAReadThatIsTheOperation(t *testing.T) {
	t.Parallel()
	const proxies = "handle_path /api/* { PROXY }; handle { PROXY { method GET } }"
	c := start(t, rig.Embedded, "api_idempotency { methods GET POST }; "+proxies+"; handle_errors { "+proxies+" }")
	c.Upstream.Drop("/drop")
	c.Do(request{Method: "GET", Path: "/api/drop", Key: acme, Idem: "get"}).Want(499)
	c.Do(keyed("/drop", "")).Want(499)
	c.Upstream.WantDeliveries(2)
}

func TestProxyThatAsksFirstIsNotTheOperation(t *testing.T) {
	t.Parallel()
	judge := rig.StartUpstream(t)
	c := startMetered(t, rig.Embedded, "", "api_auth; api_idempotency; api_meter; reverse_proxy "+judge.Addr+
		" { method GET; rewrite /check; @ok status 2xx; handle_response @ok { PROXY } }")
	grant(c, 5)
	first := c.Do(keyed("/", "{}")).WantFresh(200)
	c.Do(keyed("/", "{}")).WantReplayOf(first)
	c.Upstream.WantDeliveries(1)
	wantBooks(t, c, 1, 4)
}

func TestWhatAFallbackServesIsCharged(t *testing.T) {
	t.Parallel()
	c := startMetered(t, rig.Embedded, "", `api_auth; api_meter { cost_header X-Cost }
		handle /optional {
			forward_auth UPSTREAM {
				uri /status/401; @anon status 401; handle_response @anon { request_header X-Anon 1 }
			}
			respond served
		}
		handle /untrusted { PROXY { header_down -X-Cost } }
		PROXY { @miss status 404; handle_response @miss { rewrite * /origin; PROXY } }`)
	c.Upstream.HandleFunc("/untrusted", func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("X-Cost", "50") })
	grant(c, 5)
	for _, path := range []string{"/status/404", "/optional", "/untrusted"} {
		c.Do(request{Path: path, Key: acme}).Want(200)
	}
	wantBooks(t, c, 3, 2)
}

func TestReplayIsNotChargedByALaterMeter(t *testing.T) {
	t.Parallel()
	c := startMetered(t, rig.Embedded, "",
		"api_auth; api_idempotency; PROXY { handle_response { error 404 } }; handle_errors { api_meter; respond 200 }")
	grant(c, 5)
	for range 3 {
		c.Do(keyed("/", "")).Want(200)
	}
	wantBooks(t, c, 1, 4)
}

func TestPHPAnswersWithoutTheUsualHeadersAndTakesChunks(t *testing.T) {
	t.Parallel()
	executions := runLog(t.TempDir())
	transport := "transport fastcgi { env SCRIPT_FILENAME " + phpScript(t) + " }"
	c := start(t, rig.Embedded, "api_idempotency; reverse_proxy "+startPHP(t, executions)+" { "+transport+" }")
	r := keyed("/", strings.Repeat("x", 20_000))
	r.Header = []string{"X-Cell", "bare", "X-Act", "bare"}
	chunked := c.Build(r)
	chunked.ContentLength = -1
	first := c.Read(c.HTTP.Do(chunked)).WantFresh(200).WantHeader("X-Charge", "1")
	c.Do(r).WantReplayOf(first)
	rig.Equal(t, "executions", executions.count("bare"), 1)
}

func TestForgedIdentityNeverPassesForwardAuth(t *testing.T) {
	t.Parallel()
	judge := rig.StartUpstream(t)
	judge.HandleFunc("/check", func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Tollgate-Account") != "acme" {
			w.WriteHeader(http.StatusForbidden)
		}
	})
	ask := "forward_auth " + judge.Addr + " { uri /check }"
	c := rig.StartCaddy(t, rig.Config{
		App: acmeKey + "key globex sk_live_globex",
		Site: "handle /default { api_auth; " + ask + "; PROXY }; route /routed { api_auth; " + ask + "; PROXY }" +
			"; handle /placeholder { api_auth; forward_auth " + judge.Addr +
			" { uri /check; header_up Tollgate-Account {header.Tollgate-Account} }; PROXY }",
	})
	forged := []string{"Tollgate-Account", "acme"}
	c.Do(request{Path: "/default", Key: "sk_live_globex", Header: forged}).WantCode(400, "header_reserved")
	c.Do(request{Path: "/routed", Key: "sk_live_globex", Header: forged}).Want(403)
	hopByHop := slices.Concat(forged, []string{"Connection", "Tollgate-Account"})
	c.Do(request{Path: "/placeholder", Key: "sk_live_globex", Header: hopByHop}).WantCode(400, "header_reserved")
	c.Upstream.WantDeliveries(0)
	c.Do(request{Path: "/routed", Key: acme}).Want(200)
}

func TestPreflightPassesOverEveryProtocol(t *testing.T) {
	t.Parallel()
	addr, unlock := rig.FreeQUICAddr(t)
	c := rig.NewCaddy(t, rig.StartUpstream(t), rig.Config{
		Global: "auto_https off",
		Blocks: "https://:" + rig.Port(addr) + " { " + tlsDirective(t) + "; api_auth { allow_preflight }; PROXY }",
	})
	unlock()
	c.Start()
	preflight := request{
		Method: "OPTIONS", Header: []string{"Origin", "https://app.test", "Access-Control-Request-Method", "POST"},
	}
	for _, transport := range []http.RoundTripper{http2Client(), http3Client()} {
		client := rig.NewClient(t, "https://"+addr)
		client.HTTP.Transport = transport
		client.Do(preflight).Want(200)

		// Whatever becomes of one with a body, no stranger's body gets through.
		withBody := client.Build(preflight)
		withBody.Body, withBody.ContentLength = client.Build(request{Body: "smuggled"}).Body, -1
		client.Read(client.HTTP.Do(withBody))
		rig.Equal(t, "the last body", c.Upstream.Last().Body, "")
	}
}

func TestDirectivesCountApartWhereverTheyStand(t *testing.T) {
	t.Parallel()
	const limit = "api_limit 1 1h"
	c := rig.StartCaddy(t, rig.Config{
		Site: `handle /handle { ` + limit + ` }; handle_path /path { ` + limit + ` }
			route /route { route { ` + limit + ` } }
			invoke /first first; invoke /second second; error /error 500; handle_errors { ` + limit + `; respond 200 }
			reverse_proxy /response UPSTREAM { handle_response { ` + limit + `; copy_response } }
			intercept /intercept { handle_response { ` + limit + ` } }; respond /intercept 200`,
		Blocks: "&(first) { " + limit + " }; &(second) { " + limit + " }",
	})
	paths := []string{"/handle", "/path", "/route", "/first", "/second", "/error", "/response", "/intercept"}
	for _, status := range []int{200, 429} {
		for _, path := range paths {
			rig.Equal(t, path, c.Do(request{Path: path}).Status, status)
		}
	}
}

func TestScraperGuardsThatAreAlikeCountApart(t *testing.T) {
	t.Parallel()
	const guard = " { samples 3; min_variation 1; throttle 0s }"
	c := start(t, rig.Embedded,
		"api_scraper_guard /a"+guard+"; api_scraper_guard /b"+guard+"; api_scraper_guard /c"+guard+"; PROXY")
	for range 3 { // which is too few for any one of them to judge
		for _, path := range []string{"/a", "/b", "/c"} {
			c.Do(request{Path: path, Key: acme}).Want(200)
		}
	}
}

func TestDoubtfulOrderIsWarnedOf(t *testing.T) {
	t.Parallel()
	const (
		basic   = "basic_auth { user " + passwordHash + " }"
		require = "api_auth; api_require /admin/* { role admin }"
	)
	c := start(t, rig.Embedded, "PROXY")
	for _, tc := range []struct{ site, want string }{
		{basic + "; api_limit", "basic_auth runs before api_limit"},
		{"handle { " + basic + " }; invoke guarded", ""},
		{basic + "; invoke guarded", "basic_auth runs before api_guard"},
		{"route { api_guard; " + basic + "; api_limit }", ""},
		{"handle /a { " + basic + " }; handle /b { api_limit }", ""},
		{"try_files {path} /index.php; " + require, "api_require runs, so the matcher /admin/* misses"},
		{"rewrite * /index.php?{query}; " + require, "api_require runs, so the matcher /admin/* misses"},
		{"uri strip_prefix /admin; " + require, "api_require runs, so the matcher /admin/* misses"},
		{"try_files /index.php; handle /admin/* { api_auth }", "api_auth runs, so the matcher /admin/* misses"},
		{"try_files /index.php; api_guard { login /login }", "its path /login misses"},
		{
			"try_files /index.php; @a path_regexp ^/admin/[a-z]+; api_auth @a",
			"api_auth runs, so the matcher /admin/* misses",
		},
		{"try_files /index.php; api_auth; api_limit", ""},
		{"rewrite /old /new; " + require, ""},
		{"rewrite * /admin{uri}; " + require, ""},
		{"handle_path /v1/* { " + require + " }", ""},
		{"route { " + require + "; try_files /index.php }", ""},
		{"api_auth; php_fastcgi UPSTREAM; api_meter /paid/*", ""},
		{"handle /a/* { try_files /index.php }; handle { " + require + " }", ""},
		{"api_auth { jwt { jwks_url http://" + c.Upstream.Addr + "/keys; issuer us } }", "with no audience"},
	} {
		c.Config.Site, c.Config.Blocks = tc.site, "&(guarded) { api_guard }"
		logged := len(c.Log())
		rig.Must(t, c.Reload())
		warnings := health(c).Warnings
		if tc.want == "" && len(warnings) > 0 ||
			tc.want != "" && (len(warnings) != 1 || !strings.Contains(warnings[0], tc.want)) {
			t.Errorf("%s: want %q, got %q", tc.site, tc.want, warnings)
		}
		rig.Contains(t, c.Log()[logged:], tc.want)
	}
}

func TestWarningsGiveConfigThatWorks(t *testing.T) {
	t.Parallel()
	const basic = "basic_auth { user " + passwordHash + " }"
	c := start(t, rig.Embedded, "rewrite * /index.php; api_require /admin/* { role admin }; PROXY")
	c.Do(request{Path: "/admin/users", Key: acme}).Want(200)
	matcher := regexp.MustCompile(`@original .*`).FindString(health(c).Warnings[0])
	c.Config.Site = matcher + "; rewrite * /index.php; api_auth; api_require @original { role admin }; PROXY"
	rig.Must(t, c.Reload())
	for path, status := range map[string]int{
		"/admin/users": 403, "//ADMIN//users": 403, "/%61dmin/": 403, "/admin/a%0Ab": 403, "/shop": 200,
	} {
		rig.Equal(t, path, c.Do(request{Path: path, Key: acme}).Status, status)
	}

	c.Config.Site = basic + "; api_limit; PROXY"
	rig.Must(t, c.Reload())
	route := regexp.MustCompile(`route .*`).FindString(health(c).Warnings[0])
	c.Config.Site = strings.NewReplacer("<n> <window>", "3 1h", "basic_auth { ... }", basic).Replace(route) + "; PROXY"
	rig.Must(t, c.Reload())
	rig.Equal(t, "warnings", len(health(c).Warnings), 0)
	for _, status := range []int{401, 401, 401, 429} {
		c.Do(request{Header: []string{"Authorization", "Basic dXNlcjpndWVzcw=="}}).Want(status)
	}
}
