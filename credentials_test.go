package tollgate_test

import (
	"encoding/base64"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func basic(userAndPassword string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(userAndPassword))
}

func TestAuthorizationIsReadInTheSchemesThatAreNamed(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "key legacy imported-key",
		"api_auth /; api_auth /more { scheme Token Basic none }; PROXY")
	for _, tc := range []struct{ header, plain, more string }{
		{basic(acme + ":"), "acme", "acme"},
		{basic(acme + ":a password that is longer"), "acme", "acme"},
		{basic("sk_live_unknown:"), "api_key_invalid", "api_key_invalid"},
		{basic("imported-key:x"), "credentials_missing", "legacy"},
		{basic("api:imported-key"), "credentials_missing", "legacy"},
		{"token imported-key", "credentials_missing", "legacy"},
		{"imported-key", "credentials_missing", "legacy"},
		{"Digest imported-key", "credentials_missing", "credentials_missing"},
		{"Basic !", "credentials_missing", "credentials_missing"},
	} {
		for path, want := range map[string]string{"/": tc.plain, "/more": tc.more} {
			got := c.Do(request{Path: path, Header: []string{"Authorization", tc.header}}).Code()
			if got == "" {
				got = c.Upstream.Last().Header.Get("Tollgate-Account") + c.Upstream.Last().Header.Get("Authorization")
			}
			rig.Equal(t, tc.header+" at "+path, got, want)
		}
	}
}

func TestKeyInTheQueryIsTakenOffAndTheRestStays(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "key legacy a+b/c=", `api_auth { query key; public /open }; api_idempotency
		PROXY { header_up X-Uri {http.request.orig_uri} }; handle_errors { PROXY }; error /fails 500
		rewrite /replaced /new?v=2; rewrite /copied /index.php?u={uri}&{query}`)
	for sent, want := range map[string]string{
		"/?key=" + acme: "/",
		"/?z=%7e+1&key=" + acme + "&a=1;b&&c=%ZZ": "/?z=%7e+1&a=1;b&&c=%ZZ",
		"/?%6Bey=a%2Bb%2Fc%3D&monkey=1":           "/?monkey=1",
		"/?key=a+b/c=":                            "/",
		"/open?key=" + acme + "&a":                "/open?a",
		"/open?key=the-upstreams":                 "/open?key=the-upstreams",
	} {
		c.Do(request{Path: sent}).Want(200)
		rig.Equal(t, sent, c.Upstream.Last().URI+" "+c.Upstream.Last().Header.Get("X-Uri"), want+" "+want)
	}
	for sent, want := range map[string]string{
		"/open?key=" + acme + "&key=" + acme: "/open",
		"/replaced?key=" + acme:              "/new?v=2",
		"/copied?key=" + acme:                "/index.php?u=%2Fcopied%3F",
	} {
		c.Do(request{Path: sent}).Want(200)
		rig.Equal(t, sent, c.Upstream.Last().URI, want)
	}
	c.Do(request{Path: "/open?key=" + acme, Key: "theirs"})
	rig.Equal(t, "beside the upstream's token",
		c.Upstream.Last().URI+" "+c.Upstream.Last().Header.Get("Authorization"), "/open Bearer theirs")
	c.Do(request{Path: "/fails?key=" + acme})
	rig.Equal(t, "the error route's", c.Upstream.Last().URI, "/fails")
	c.Do(request{Path: "/?key=" + acme + "&key=" + globex}).WantCode(401, "api_key_invalid")

	first := c.Do(request{Path: "/pay?n=1&key=" + acme, Idem: "once"}).WantFresh(200)
	c.Do(request{Path: "/pay?n=1", Key: acme, Idem: "once"}).WantReplayOf(first)
}

func TestLackOfAScopeIsAChallenge(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "key a narrow { scopes a }",
		"api_auth; api_require /scope { scope a b }; api_require /role { role r }")
	c.Do(request{Path: "/scope", Key: "narrow"}).Want(403).
		WantHeader("WWW-Authenticate", `Bearer error="insufficient_scope", scope="a b"`)
	c.Do(request{Path: "/role", Key: "narrow"}).Want(403).WantHeader("WWW-Authenticate")
}

func TestRefusedKeyIsNamedInTheLog(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", "log; api_auth")
	revoked := c.CreateKey(`{"account": "r"}`)
	expired := c.CreateKey(`{"account": "e"}`)
	inactive := c.CreateKey(`{"account": "i"}`)
	c.Admin("DELETE", "keys/"+revoked.ID, "").Want(200)
	c.Admin("POST", "keys/"+expired.ID+"/rotate", "{}").Want(201)
	c.Admin("PATCH", "accounts/i", `{"active": false}`).Want(200)
	for account, key := range map[string]rig.Key{"r": revoked, "e": expired, "i": inactive} {
		c.Do(request{Key: key.Secret}).Want(401)
		rig.Eventually(t, "the refusal is logged", func() bool {
			return strings.Contains(c.Log(), `"account":"`+account+`","key_id":"`+key.ID)
		})
	}
}
