package tollgate_test

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/google/uuid"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestEachErrorFormat(t *testing.T) {
	t.Parallel()
	const message = "This account is suspended. Ask the operator of this API to restore it."
	const parts = "{http.tollgate.error.code}|{http.tollgate.error.message}|" +
		"{http.tollgate.error.dashboard_url}|{http.tollgate.request_id}"
	for format, want := range map[string]struct{ contentType, body string }{
		"problem": {
			"application/problem+json",
			`{"type":"about:blank","title":"Payment Required","status":402,"detail":"` + message + `",` +
				`"code":"payment_required","request_id":"ID","dashboard_url":"https://pay/acme"}`,
		},
		"flat": {
			"application/json",
			`{"error":"payment_required","message":"` + message + `","dashboard_url":"https://pay/acme"}`,
		},
		"stripe": {
			"application/json",
			`{"error":{"type":"invalid_request_error","code":"payment_required",` +
				`"message":"` + message + ` See https://pay/acme"}}`,
		},
		"caddy": {"text/plain; charset=utf-8", "payment_required|" + message + "|https://pay/acme|ID"},
	} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			c := start(t, rig.Embedded, "errors "+format, `api_auth; api_limit 1 1h
				api_billing { url https://pay/{http.tollgate.account} }; PROXY
				handle_errors { respond `+parts+` }`)
			c.Admin("PATCH", "accounts/acme", `{"suspended": true}`).Want(200)
			resp := c.Do(request{Key: acme}).Want(402).WantHeader("Content-Type", want.contentType)
			body := strings.ReplaceAll(resp.Body, resp.Header.Get("X-Request-Id"), "ID")
			rig.Equal(t, "body", strings.TrimSpace(body), want.body)
			c.Do(request{Key: acme}).Want(429).WantHeader("Retry-After", "3600").WantBody("rate_limit_exceeded")
			c.Do(request{}).Want(401).WantHeader("WWW-Authenticate", "Bearer").WantBody("credentials_missing")
		})
	}
}

func TestRequestIDIsSentReturnedAndLogged(t *testing.T) {
	t.Parallel()
	for _, trusted := range []bool{false, true} {
		config := rig.Config{Site: "log; api_limit; PROXY"}
		if trusted {
			config.Global = "servers { trusted_proxies static 127.0.0.1/32 }"
		}
		c := rig.StartCaddy(t, config)
		var ids []string
		for given, kept := range map[string]bool{
			"edge-7": trusted, "two words": false, strings.Repeat("x", 129): false,
		} {
			id := c.Do(request{Header: []string{"X-Request-Id", given}}).Want(200).Header.Get("X-Request-Id")
			rig.Equal(t, "the ID upstream", c.Upstream.Last().Header.Get("X-Request-Id"), id)
			rig.Equal(t, "the given ID is kept", id == given, kept)
			rig.Equal(t, "the ID is a UUID", uuid.Validate(id) == nil, !kept)
			ids = append(ids, `"request_id":"`+id+`"`)
		}
		c.Upstream.Stop()
		rig.Must(t, uuid.Validate(c.Do(request{}).Want(502).Header.Get("X-Request-Id")))
		c.Stop()
		rig.Contains(t, c.Log(), ids...)
	}
}

// recipe returns the Caddyfile text that follows a heading in the docs.
func recipe(t *testing.T, heading string) string {
	t.Helper()
	page, err := os.ReadFile("docs/guides/recipes.md")
	rig.Must(t, err)
	match := regexp.MustCompile("(?s)## " + heading + "\n.*?```caddyfile\n(.*?)```").FindSubmatch(page)
	if match == nil {
		t.Fatalf("no recipe under %q", heading)
	}
	return string(match[1])
}

func TestBrowserCanReadRefusalsWithTheRecipe(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		const origin = "https://app.example.com"
		site := strings.Replace(recipe(t, "Calls from a browser"), "reverse_proxy app:8080", "PROXY", 1)
		c := start(t, store, "plan default { limit 2 1h }", site)
		preflight := c.Do(request{
			Method: "OPTIONS", Header: []string{"Origin", origin, "Access-Control-Request-Method", "POST"},
		})
		preflight.Want(204).WantHeader("Access-Control-Allow-Origin", origin)
		rig.Contains(t, preflight.Header.Get("Access-Control-Allow-Headers"),
			"Authorization", "Content-Type", "Idempotency-Key")

		call := func(key string, status int) {
			resp := c.Do(request{Path: "/v1/tokens", Key: key, Header: []string{"Origin", origin}}).
				Want(status).WantHeader("Access-Control-Allow-Origin", origin)
			rig.Contains(t, resp.Header.Get("Access-Control-Expose-Headers"), "Retry-After")
		}
		call("unknown", 401)
		c.Do(request{Path: "/v1/refunds", Key: acmeBrowser}).WantCode(403, "forbidden")
		c.Do(request{Path: "/v1/refunds", Key: acme}).Want(200)
		call(acmeBrowser, 200)
		c.Admin("PATCH", "accounts/acme", `{"suspended": true}`).Want(200)
		call(acmeBrowser, 402)
		call(acmeBrowser, 429)
		c.Upstream.WantDeliveries(2)
	})
}

func TestKeyInAnotherHeaderStaysOutOfLogsWithTheRecipe(t *testing.T) {
	t.Parallel()
	c := rig.StartCaddy(t, rig.Config{
		Global: recipe(t, "Keys in the logs"), App: configKeys, Site: "log; api_auth { header X-Api-Key }; PROXY",
	})
	c.Upstream.Stop()
	c.Do(request{Header: []string{"X-Api-Key", acme}}).Want(502)
	c.Stop()
	rig.Contains(t, c.Log(), "http.log.error", "http.log.access")
	rig.Lacks(t, c.Log(), acme)
}
