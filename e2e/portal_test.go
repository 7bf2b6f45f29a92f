package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/front/pages"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const (
	pagesSite = `api_console /console/*
		api_portal /portal/* { title Example; api_url https://api.example.com/v1/ping; max_keys 3; scopes read write }
		` + shopSite
	portalLink = "accounts/acme/portal_link"
	// hostile is a customer's text.
	hostile = `<script>"'&{env.HOME}</script>`
)

var secretKey = regexp.MustCompile(`sk_live_[0-9a-f]{48}`)

func startPages(t *testing.T, store, app string) (*rig.Caddy, *standIn) {
	t.Helper()
	awayFromMidnight()
	s := startStandIn(t)
	c := rig.StartCaddy(t, rig.Config{
		Store: store,
		App:   acmeKey + forSale + s.option("meter calls; report_every 100ms") + app,
		Site:  "log; api_guard; " + pagesSite,
	})
	s.with(func() { s.webhook = c })
	return c, s
}

func wantSignedOut(t *testing.T, v *rig.Visitor, site string) {
	t.Helper()
	rig.Eventually(t, "the sign-in has ended", func() bool {
		return v.Get(site+"/").Header.Get("Location") == site+"/sign-in"
	})
}

func TestLinkWorksOnceAndOpensOnlyItsOwnSite(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		c, _ := startPages(t, store, "")
		nodes := []*rig.Caddy{c, c}
		if store != rig.Embedded {
			nodes[1] = rig.NewCaddy(t, c.Upstream, c.Config)
			nodes[1].Start()
		}
		rig.Contains(t, c.Tollgate("accounts", "portal-link", "acme"),
			"http://localhost:"+rig.Port(c.Addr)+"/portal/sign-in#")
		path, token := c.Link(portalLink)
		c.Visit().Get(path).Want(200)
		c.Visit().Post("/console/sign-in", "token", token).Want(401)
		c.Visit().Post(path, "token", token[:len(token)-4]+"AAAA").Want(401)
		wantSignedOut(t, &rig.Visitor{Client: c.Client, Cookie: "tollgate_portal=" + token}, "/portal")

		visitors := make([]*rig.Visitor, 8)
		answers := rig.AtOnce(len(visitors), func(i int) *rig.Response {
			visitors[i] = nodes[i%2].Visit()
			return visitors[i].Post(path, "token", token)
		})
		rig.Equal(t, "statuses", fmt.Sprint(rig.Tally(answers)), "map[303:1 401:7]")
		won := slices.IndexFunc(answers, func(r *rig.Response) bool { return r.Status == 303 })
		rig.Contains(t, answers[won].Header.Get("Set-Cookie"), "; Path=/portal; Max-Age=43200; HttpOnly; SameSite=Lax")
		v := visitors[won]
		page := v.Get("/portal").Want(200).WantHeader("Cache-Control", "no-store").WantBody("acme")
		rig.Contains(t, page.Header.Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'none'")
		rig.Lacks(t, page.Header.Get("Content-Security-Policy"), "unsafe-")

		_, cookie, _ := strings.Cut(v.Cookie, "=")
		wantSignedOut(t, &rig.Visitor{Client: c.Client, Cookie: "tollgate_console=" + cookie}, "/console")
		c.Do(request{Key: cookie, Header: []string{"Cookie", v.Cookie}}).Want(401)
		stolen := *v
		v.Submit("/portal/sign-out").WantBody("You have signed out")
		wantSignedOut(t, &stolen, "/portal")
		rig.Lacks(t, c.Log()+c.Admin("GET", "export", "").Body, token, cookie)
		c.Upstream.WantDeliveries(0)

		path, token = c.Link(portalLink)
		elsewhere := c.Visit().FormRequest(path, "token", token)
		elsewhere.Header = append(elsewhere.Header, "Host", "api.example.com")
		rig.Contains(t, c.Do(elsewhere).Header.Get("Set-Cookie"), "; Secure")
	})
}

func TestSignInEndsWithItsAccountOrKey(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c, _ := startPages(t, store, "")
		key, link := c.CreateKey(`{"account": "leaver"}`), "accounts/leaver/portal_link"
		byLink, byKey := c.SignIn(link), c.Visit()
		byKey.Submit("/portal/sign-in", "key", " "+key.Secret+"\n").Want(200).WantBody("leaver")
		c.Admin("DELETE", "keys/"+key.ID, "").Want(200)
		wantSignedOut(t, byKey, "/portal")
		byLink.Get("/portal/").Want(200)

		path, unused := c.Link(link)
		c.Admin("PATCH", "accounts/leaver", `{"active": false}`).Want(200)
		c.Admin("POST", link, "").Want(409)
		c.Admin("PATCH", "accounts/leaver", `{"active": true}`).Want(200)
		wantSignedOut(t, byLink, "/portal")
		c.Visit().Post(path, "token", unused).Want(401)

		byLink = c.SignIn(link)
		c.Admin("DELETE", "accounts/leaver", "").Want(200)
		c.Admin("PUT", "accounts/leaver", "").Want(200)
		wantSignedOut(t, byLink, "/portal")
	})
}

func TestConsoleSignInEndsWithTheAdminKeyThatMadeIt(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "api_admin /admin/*; api_console /console/*")
	key := c.CreateKey(`{"account": "ops", "role": "admin"}`)
	var link ops.Link
	c.Do(request{Method: "POST", Path: "/admin/console_link", Key: key.Secret}).Want(200).Decode(&link)
	v := c.Visit()
	v.Submit("/console/sign-in", "token", link.URL).Want(200).WantBody("Health")
	c.Visit().Post("/console/sign-in", "key", key.Secret).Want(401)
	c.Admin("PATCH", "keys/"+key.ID, `{"role": ""}`).Want(200)
	wantSignedOut(t, v, "/console")
	c.Admin("POST", portalLink, "").Want(409).WantBody("api_portal /portal/*")
}

func TestConsoleSignInEndsWithTheSessionThatMadeIt(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := rig.StartCaddy(t, rig.Config{
			Store: store, Site: "api_console /console/*; api_auth { session }; api_admin /admin/*",
		})
		var session struct{ Token string }
		c.Admin("POST", "sessions", `{"account": "ops", "subject": "eve", "role": "admin"}`).Want(201).Decode(&session)
		var link ops.Link
		c.Do(request{Method: "POST", Path: "/admin/console_link", Header: []string{"X-Session-Token", session.Token}}).
			Want(200).Decode(&link)
		v := c.Visit()
		v.Submit("/console/sign-in", "token", link.URL).Want(200).WantBody("Health", "eve")
		c.Admin("DELETE", "sessions?account=ops&subject=eve", "").Want(200)
		v.Get("/console/").WantHeader("Location", "/console/sign-in")
	})
}

func TestPastedKeyOnlyLooksAndTopsUp(t *testing.T) {
	t.Parallel()
	c, s := startPages(t, rig.Embedded, "")
	other := c.CreateKey(`{"account": "acme"}`)
	v := c.Visit()
	v.Submit("/portal/sign-in", "key", acme).Want(200).WantBody("Quota left")
	v.Get("/portal/usage.csv").Want(200)
	for _, path := range []string{"/keys", "/refusals"} {
		v.Get("/portal" + path).Want(403)
	}
	for _, path := range []string{
		"/keys", "/keys/" + other.ID + "/rotate", "/keys/" + other.ID + "/revoke", "/billing/plan", "/billing/manage",
	} {
		v.Post("/portal"+path, "plan", "pro", "scope", "read").Want(403).WantBody("signed in with an API key")
	}
	rig.Lacks(t, v.Get("/portal/billing").Want(200).Body, other.ID, "Subscribe")
	s.pay(v.Post("/portal/billing/pack", "pack", "small").Want(303).Header.Get("Location"))
	rig.Equal(t, "credits and customers", fmt.Sprint(ownUsage(c).Credits, s.count("customer", "")), "10 0")

	wrong := []string{
		c.CreateKey(`{"account": "acme", "type": "publishable"}`).Secret,
		c.CreateKey(`{"account": "acme", "allowed_ips": ["192.0.2.1"]}`).Secret,
		"sk_live_guess",
	}
	guesses := rig.AtOnce(30, func(i int) *rig.Response { return c.Visit().Post("/portal/sign-in", "key", wrong[i%3]) })
	rig.Equal(t, "statuses", fmt.Sprint(rig.Tally(guesses)), "map[401:10 429:20]")
}

func TestPortalReachesNothingOfAnotherAccountOrWithARole(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c, _ := startPages(t, store, "")
		others := []rig.Key{
			c.CreateKey(`{"account": "rival", "name": "private"}`),
			c.CreateKey(`{"account": "acme", "name": "private", "role": "admin"}`),
			{ID: "key_none"},
		}
		c.Admin("POST", "accounts/rival/credits", `{"id": "private", "amount": 1}`).Want(200)
		for range 4 {
			c.Do(request{Path: "/private", Key: others[0].Secret})
		}
		v := c.SignIn(portalLink)
		for _, pattern := range pages.Patterns(signin.Portal) {
			method, path, _ := strings.Cut(strings.TrimSuffix(pattern, "{$}"), " ")
			for _, other := range others {
				target := "/portal" + strings.Replace(path, "{id}", other.ID, 1) + "?id=rival&account=rival"
				if method == "GET" {
					rig.Lacks(t, v.Get(target).Want(200).Body, "rival", "private", other.ID)
					continue
				}
				v.Get("/portal/")
				resp := v.Post(target, "account", "rival", "id", other.ID, "pack", "small", "plan", "basic")
				rig.Lacks(t, resp.Body, "private")
				if strings.Contains(path, "{id}") {
					resp.Want(404)
				}
			}
		}
		for _, other := range others[:2] {
			c.Admin("GET", "keys/"+other.ID, "").WantBody(`"status":"active"`, `"expires_at":null`)
		}
		rig.Lacks(t, c.Admin("GET", "audit?account=rival", "").Body, `"portal"`)
	})
}

func TestPortalMakesKeysWithinItsBounds(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c, _ := startPages(t, store, "")
		v := c.SignIn(portalLink)
		v.Post("/portal/keys", "scope", "*").Want(400)
		v.Post("/portal/keys").Want(400)
		form := v.FormRequest("/portal/keys",
			"name", hostile, "scope", "read", "role", "admin", "environment", "sandbox", "quota", "9/day")
		for _, header := range [][]string{{"Sec-Fetch-Site", "same-site"}, {"Origin", "https://evil.example"}} {
			crossSite := form
			crossSite.Header = slices.Concat(form.Header, header)
			c.Do(crossSite).Want(403)
		}
		another := c.SignIn(portalLink)
		another.Form = v.Form
		another.Post("/portal/keys", "scope", "read").Want(403)

		var shown string
		for _, resp := range rig.AtOnce(5, func(int) *rig.Response { return c.Do(form) }) {
			shown += secretKey.FindString(resp.Body)
		}
		c.Do(request{Key: shown}).Want(200)
		h := c.Upstream.Last().Header
		rig.Equal(t, "what it may do", fmt.Sprint(h["Tollgate-Scopes"], h["Tollgate-Role"]), "[read] []")
		rig.Lacks(t, v.Get("/portal/keys").WantBody("&lt;script&gt;", "&#123;env.HOME}", "2 of 3").Body, hostile, shown)

		var forms []request
		for range 6 {
			v.Get("/portal/keys")
			forms = append(forms, v.FormRequest("/portal/keys", "scope", "read"))
		}
		answers := rig.AtOnce(len(forms), func(i int) *rig.Response { return c.Do(forms[i]) })
		rig.Equal(t, "statuses", fmt.Sprint(rig.Tally(answers)), "map[200:1 409:5]")

		capped := c.CreateKey(`{"account": "acme", "quota": {"amount": 0, "per": "day"}}`)
		v.Get("/portal/keys")
		v.Post("/portal/keys/"+capped.ID+"/rotate", "overlap", "1d").Want(409).WantBody("Revoke one first")
		rotated := v.Post("/portal/keys/" + capped.ID + "/rotate").Want(200).
			WantBody("curl https://api.example.com/v1/ping -H")
		c.Do(request{Key: secretKey.FindString(rotated.Body)}).WantCode(402, "key_quota_exhausted")
		v.Get("/portal/refusals").WantBody("key_quota_exhausted", "use another key")
		c.Do(request{Key: shown}).Want(200)
		v.Submit("/portal/keys/" + c.Upstream.Last().Header.Get("Tollgate-Key-Id") + "/revoke").WantBody("is revoked")
		c.Do(request{Key: shown}).Want(401)
		changes := strings.Count(c.Admin("GET", "audit?account=acme", "").Body, `"via":"portal","account":"acme"`)
		rig.Equal(t, "changes in the audit", changes, 4)
	})
}

func TestCustomerGainsNothingByRotatingAKey(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := rig.StartCaddy(t, rig.Config{Store: store, Site: "api_portal /portal/*; api_auth; api_limit; PROXY"})
		key := c.CreateKey(`{"account": "acme", "limits": [{"requests": 3, "window": "1h"}]}`)
		v := c.SignIn(portalLink)
		for range 3 {
			c.Do(request{Key: key.Secret}).Want(200)
			id := c.Upstream.Last().Header.Get("Tollgate-Key-Id")
			key.Secret = secretKey.FindString(v.Post("/portal/keys/"+id+"/rotate", "overlap", "1h").Want(200).Body)
		}
		c.Do(request{Key: key.Secret}).Want(429)
		// Its successor may have been narrowed since.
		v.Post("/portal/keys/" + key.ID + "/rotate").Want(409).WantBody("rotated already")
	})
}

func TestCustomersTextIsNoTemplate(t *testing.T) {
	t.Parallel()
	c := rig.StartCaddy(t, rig.Config{App: acmeKey, Site: "templates; handle /portal/* { api_portal /portal/* }"})
	v := c.SignIn(portalLink)
	rig.Lacks(t, v.Post("/portal/keys", "name", "{{add 400000 20}}").Want(200).WantBody("add 400000 20").Body, "400020")
}

func TestPortalSellsAPlanAndSaysWhyRequestsGet402(t *testing.T) {
	t.Parallel()
	c, s := startPages(t, rig.Embedded, "")
	v := c.SignIn(portalLink)
	rig.Lacks(t, v.Get("/portal/").Body, "get 402")
	callsUntilRefused(c)
	v.Get("/portal/").WantBody("get 402", "quota is used up", "<svg")
	v.Get("/portal/usage.csv").WantBody(time.Now().UTC().Format(time.DateOnly) + ",2,2,0,0,0\n")
	rig.Eventually(t, "the prices are shown", func() bool {
		return strings.Contains(v.Get("/portal/billing").Body, "49.00 USD a month")
	})
	sub := s.pay(v.Post("/portal/billing/plan", "plan", "basic").Want(303).Header.Get("Location"))
	rig.Lacks(t, v.Get("/portal/billing").WantBody("Subscription active").Body, "get 402", ">Subscribe<")
	v.Post("/portal/billing/manage").WantHeader("Location", s.URL+"/billing/"+sub.Customer)
	late := &stripeObject{ID: "in_late", Customer: sub.Customer, Status: "open", DueDate: daysAgo(9)}
	s.change("invoice.finalized", late, func(*stripeObject) {})
	v.Get("/portal/billing").WantBody("Invoice in_late was due", "Unpaid invoices")

	s.with(func() {
		s.fault = func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			http.Error(w, `{"error": {"message": "internal"}}`, http.StatusUnauthorized)
		}
	})
	rig.Lacks(t, v.Post("/portal/billing/pack", "pack", "small").Want(502).Body, "internal")
	rig.Contains(t, c.Log(), "a page has failed", "internal")
}

func TestPagesAreFoundWhereverTheyAreMounted(t *testing.T) {
	t.Parallel()
	logo := filepath.Join(t.TempDir(), "logo")
	rig.Must(t, os.WriteFile(logo, []byte(`<svg xmlns="http://www.w3.org/2000/svg"/>`), 0o600))
	for site, base := range map[string]string{
		"handle_path /a/* { api_portal /b/* { logo LOGO } }":                           "/a/b",
		"handle /h/* { api_portal * { logo LOGO } }":                                   "/h",
		"handle_path /a/* { @p path /p /p/*; api_portal @p { logo LOGO } }":            "/a/p",
		"handle_path /a/* { api_portal * { logo LOGO } }":                              "/a",
		"encode gzip; route { api_portal * { logo LOGO } }":                            "",
		"@p path /p/*; api_portal @p { prefix /p; url http://localhost:1; logo LOGO }": "/p",
	} {
		c := rig.StartCaddy(t, rig.Config{App: acmeKey, Site: strings.Replace(site, "LOGO", logo, 1)})
		v := c.SignIn(portalLink)
		v.Get(base + "/keys").Want(200).WantBody(`href="` + base + `/static/pages.css"`)
		v.Get(base+"/static/logo").WantHeader("Content-Type", "image/svg+xml")
		for _, path := range []string{"/nothing", "/keys/", "/static/..%2ftemplates%2flayout.html", "/keys//x"} {
			v.Get(base + path).Want(404)
		}
	}
}

func TestOutageLetsNobodyIntoThePages(t *testing.T) {
	t.Parallel()
	server := rig.StartRedis(t)
	c, _ := startPages(t, rig.RedisStore(server.URL(), "timeout 2s"), "")
	v := c.SignIn("console_link")
	server.Kill()
	rig.Lacks(t, v.Get("/console/accounts").Want(503).WantBody("tollgate health").Body, "Sign out", server.Addr)
	c.Visit().Post("/portal/sign-in", "key", acme).Want(503)
	v.Post("/console/sign-out").Want(503)
	rig.Equal(t, "the cookie", v.Cookie, "tollgate_console=")
}
