package tollgate_test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestKeyIsRefusedForItsReason(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", "api_auth; PROXY")
		for _, bad := range []string{"sk_live_unknown", acme + "x", strings.ToUpper(acme), strings.Repeat("k", 5000)} {
			c.Do(request{Key: bad}).WantCode(401, "api_key_invalid").
				WantHeader("WWW-Authenticate", `Bearer error="invalid_token"`)
		}
		for _, header := range []string{"", "Bearer", "Basic " + acme, acme} {
			c.Do(request{Header: []string{"Authorization", header}}).WantCode(401, "credentials_missing").
				WantHeader("WWW-Authenticate", "Bearer")
		}
		twice := []string{"Authorization", "Bearer " + acme, "Authorization", "Bearer " + globex}
		c.Do(request{Header: twice}).WantCode(401, "api_key_invalid")
		c.Do(request{Key: acmeBrowser}).WantCode(403, "forbidden")
		c.Upstream.WantDeliveries(0)

		key := c.CreateKey(`{"account": "acme"}`)
		call := request{Header: []string{"Authorization", "bearer  " + key.Secret}}
		for _, step := range []struct{ method, path, body, code string }{
			{"PATCH", "keys/" + key.ID, `{"expires_at": "` + daysFromNow(1) + `"}`, ""},
			{"PATCH", "keys/" + key.ID, `{"expires_at": "` + daysFromNow(-1) + `"}`, "api_key_expired"},
			{"PATCH", "keys/" + key.ID, `{"expires_at": null}`, ""},
			{"PATCH", "accounts/acme", `{"active": false}`, "account_inactive"},
			{"PATCH", "accounts/acme", `{"active": true}`, ""},
			{"DELETE", "keys/" + key.ID, "", "api_key_revoked"},
			{"PATCH", "keys/" + key.ID, `{"expires_at": null}`, "api_key_revoked"},
		} {
			c.Admin(step.method, step.path, step.body).Want(200)
			rig.Equal(t, fmt.Sprint("the code after ", step), c.Do(call).Code(), step.code)
		}
		c.Upstream.WantDeliveries(3)
	})
}

func TestMintedKeyShowsItsKind(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "default_scopes publishable tokens", "api_auth { allow_publishable }; PROXY")
	for body, want := range map[string][2]string{
		`"name": "default"`:        {"sk_live_", "*"},
		`"environment": "sandbox"`: {"sk_test_", "*"},
		`"scopes": []`:             {"sk_live_", ""},
		`"type": "publishable"`:    {"pk_live_", "tokens"},
		`"type": "publishable", "environment": "sandbox", "scopes": ["a", "b"]`: {"pk_test_", "a b"},
	} {
		secret := c.CreateKey(`{"account": "acme", ` + body + `}`).Secret
		rig.Equal(t, secret+" has its form", regexp.MustCompile("^"+want[0]+"[0-9a-f]{48}$").MatchString(secret), true)
		c.Do(request{Key: secret}).Want(200)
		rig.Equal(t, "scopes", c.Upstream.Last().Header.Get("Tollgate-Scopes"), want[1])
	}
}

func TestConfigKeysInEveryForm(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "key")
	rig.Must(t, os.WriteFile(file, []byte("sk_sand_file\r\n"), 0o600))
	c := rig.NewCaddy(t, rig.StartUpstream(t), rig.Config{
		App: fmt.Sprintf(`key env {env.KEY}
			key file {file.%s}
			key hash sha256:%X { type publishable; environment sandbox; scopes a }`,
			file, sha256.Sum256([]byte("any form"))),
		Site: `api_auth { allow_publishable }
			respond "{http.auth.user.id} {http.tollgate.type} {http.tollgate.environment} {http.tollgate.scopes}"`,
	})
	c.Env = []string{"KEY=legacy-123"}
	c.Start()
	c.Do(request{Key: "legacy-123"}).WantBody("env secret live *")
	c.Do(request{Key: "sk_sand_file"}).WantBody("file secret sandbox *")
	c.Do(request{Key: "any form"}).WantBody("hash publishable sandbox a")
	c.Do(request{Key: fmt.Sprintf("sha256:%X", sha256.Sum256([]byte("any form")))}).Want(401)
	c.Admin("PATCH", "accounts/env", `{"active": false}`).Want(200)
	c.Do(request{Key: "legacy-123"}).WantCode(401, "account_inactive")
}

func TestUpstreamSeesOnlyOurIdentity(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := rig.StartCaddy(t, rig.Config{
			Store: store, App: "plan default { limit 9 1m }",
			Global: "servers { expected_underscore_headers Tollgate_Account }",
			Site:   "api_auth { public /open }; request_header X-Seen {http.tollgate.account}; PROXY",
		})
		const account = "Ünï {env.HOME}"
		key := c.CreateKey(`{"account": "` + account + `", "scopes": ["a", "b"], "role": "clerk"}`)
		send := func(path string) rig.Delivery {
			c.Raw("POST " + path + " HTTP/1.1\nHost: api\nAuthorization: Bearer " + key.Secret + `
tOLLGATE-aCCOUNT: forged
Tollgate_Account: forged
Tollgate.Account: forged
Tollgate-Subject: forged
Tollgate-Idempotency-Key: forged
Connection: tollgate-account
Connection: keep-alive, Tollgate-Key-Id ,X-Request-Id
Trailer: Tollgate-Role, X-Sum
Transfer-Encoding: chunked

1
x
0
Tollgate-Role: forged
Tollgate-Plan: forged
X-Sum: 7

`).Want(200)
			got := c.Upstream.Last()
			rig.Lacks(t, fmt.Sprint(got), "forged", key.Secret)
			rig.Equal(t, "an honest trailer", got.Trailer.Get("X-Sum"), "7")
			rig.Equal(t, "has a request ID", got.Header.Get("X-Request-Id") != "", true)
			return got
		}

		got := send("/")
		for name, want := range map[string]string{
			"Tollgate-Account": account, "Tollgate-Key-Id": key.ID,
			"Tollgate-Type": "secret", "Tollgate-Environment": "live",
			"Tollgate-Scopes": "a b", "Tollgate-Plan": "default", "Tollgate-Role": "clerk", "X-Seen": account,
		} {
			rig.Equal(t, name, strings.Join(got.Header.Values(name), "|"), want)
		}
		rig.Lacks(t, fmt.Sprint(send("/open").Header), "Tollgate")
	})
}

func TestOnlyTheHeaderThatCarriedTheKeyIsRemoved(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "",
			"api_auth /keep { header x-api-key; keep_credentials }; api_auth { header x-api-key; public /open }; PROXY")
		for _, tc := range []struct {
			path, apiKey, authorization string
			want                        string
		}{
			{"/", acme, "Basic dTpw", "|Basic dTpw"},
			{"/", acme, "Bearer theirs", "|Bearer theirs"},
			{"/", "", "Bearer " + acme, "|"},
			{"/", acme, "Bearer " + acme, "|"},
			{"/keep", acme, "", acme + "|"},
			{"/open", "any", "Basic dTpw", "|Basic dTpw"},
			{"/open", "", "Bearer theirs", "|Bearer theirs"},
		} {
			header := []string{"X-Api-Key", tc.apiKey, "Authorization", tc.authorization}
			c.Do(request{Path: tc.path, Header: header}).Want(200)
			got := c.Upstream.Last().Header
			rig.Equal(t, fmt.Sprint(tc), got.Get("X-Api-Key")+"|"+got.Get("Authorization"), tc.want)
		}
		c.Do(request{Key: acme, Header: []string{"X-Api-Key", "bad"}}).WantCode(401, "api_key_invalid")
	})
}

func TestPublicPathCannotLeadElsewhere(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", "api_auth { public /docs/* /Health *.css }; PROXY")
	get := func(path string) *rig.Response { return c.Raw("GET " + path + " HTTP/1.1\nHost: api\n\n") }
	for _, path := range []string{"/docs/a.html", "/DOCS/..a", "/health", "/docs/a?x=/../"} {
		get(path).Want(200)
	}
	for _, path := range []string{"/docs", "/health/x", "/docsx/a", "/admin;.css", `/docs/a\b`} {
		get(path).Want(401)
	}
	for _, path := range []string{
		"/docs/../admin", "/admin/../docs/a", "/admin/%2e%2E/docs/a", "/admin%2f..%2fdocs/a",
		"/docs/./a", "/docs/..", `/docs/..%5cadmin`, "/docs/..;/admin",
	} {
		get(path).WantCode(400, "path_invalid")
	}
	c.Upstream.WantDeliveries(4)
}

func TestEachAuthAppliesItsOwnRules(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", `api_auth { allow_publishable; public /a/* }
		handle /a/private { api_auth; PROXY }; handle /b { api_auth; PROXY }`)
	c.Do(request{Path: "/b", Key: acme}).Want(200)
	c.Do(request{Path: "/b", Key: acmeBrowser}).Want(403)
	c.Do(request{Path: "/a/private"}).Want(401)
	c.Do(request{Path: "/a/private", Key: acme}).Want(200)
	rig.Equal(t, "account", c.Upstream.Last().Header.Get("Tollgate-Account"), "acme")
}

func TestRequireNamesWhatIsLacking(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", `api_auth { allow_publishable; public /open }
		api_require /scopes { scope payments:read refunds }
		api_require /roles { role clerk admin }
		api_require /kind { type secret jwt; environment live }
		api_require /open
		PROXY`)
	keyWith := func(fields string) string { return c.CreateKey(`{"account": "acme", ` + fields + `}`).Secret }
	for _, tc := range []struct{ path, key, lacks string }{
		{"/scopes", acme, ""},
		{"/scopes", keyWith(`"scopes": ["payments", "refunds"]`), ""},
		{"/scopes", keyWith(`"scopes": ["payments:read"]`), "needs the scope refunds."},
		{"/scopes", keyWith(`"scopes": ["pay", "payments:write", "refunds:read"]`),
			"the scope payments:read and the scope refunds"},
		{"/scopes", acmeBrowser, "the scope payments:read"},
		{"/roles", keyWith(`"role": "admin"`), ""},
		{"/roles", acme, "the role clerk or admin"},
		{"/kind", acme, ""},
		{"/kind", acmeBrowser, "type secret or jwt"},
		{"/kind", acmeSandbox, "a live credential"},
	} {
		resp := c.Do(request{Path: tc.path, Key: tc.key})
		if tc.lacks == "" {
			resp.Want(200)
		} else {
			resp.WantCode(403, "forbidden").WantBody(tc.lacks)
		}
	}
	c.Do(request{Path: "/open"}).WantCode(401, "credentials_missing")
}

func TestHandlerWithoutAuthFailsAndSaysWhy(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "",
		"api_auth /v1/*; api_require /a; api_billing /b; api_limit /c { by account }; PROXY")
	directives := map[string]string{"/a": "api_require", "/b": "api_billing", "/c": "api_limit by account"}
	for path, directive := range directives {
		c.Do(request{Path: path, Key: acme}).Want(500)
		rig.Contains(t, c.Log(), directive+" needs to know the caller")
	}
	c.Upstream.WantDeliveries(0)
}

func TestHandlerBeforeAuthFailsAndStoresNothing(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "",
		"api_limit /limit; api_limit /explicit 9 1m; api_idempotency; handle { api_auth; PROXY }")
	for range 2 {
		c.Do(request{Path: "/limit", Key: acme}).Want(500)
		c.Do(request{Key: acme, Idem: "a"}).WantFresh(500)
	}
	rig.Contains(t, c.Log(), "api_limit ran before api_auth", "api_idempotency ran before api_auth")
	c.Do(request{Path: "/explicit", Key: acme}).Want(200)
	c.Upstream.WantDeliveries(1)
}

func TestPreflightPassesOnlyWhereAllowed(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", `api_auth /closed; api_auth /cors { allow_preflight }
		api_require { scope x }; api_limit 1 1h; api_billing; PROXY`)
	preflight := request{
		Method: "OPTIONS", Path: "/cors",
		Header: []string{"Origin", "https://app.example", "Access-Control-Request-Method", "POST"},
	}
	for range 3 {
		c.Do(preflight).Want(200)
	}
	withBody, noMethod, closed := preflight, preflight, preflight
	withBody.Body, noMethod.Header, closed.Path = "{}", preflight.Header[:2], "/closed"
	c.Do(withBody).Want(401)
	c.Do(noMethod).Want(401)
	c.Do(closed).Want(401).WantBody("allow_preflight")
	c.Upstream.WantDeliveries(3)
}
