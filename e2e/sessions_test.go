package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func createSession(c *rig.Caddy, fields string) (s ops.Session) {
	c.Admin("POST", "sessions", `{"account": "acme", `+fields+`}`).Want(201).Decode(&s)
	return s
}

func byCookie(token string, more ...string) request {
	return request{Header: append([]string{"Cookie", "theme=dark; sid=" + token + "; lang=en"}, more...)}
}

func TestSessionWorksUntilItEndsOnEveryNode(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		nodes := 2
		if store == rig.Embedded {
			nodes = 1
		}
		fleet := startFleet(t, nodes, rig.Config{
			Store: store, Site: "api_auth { session { cookie sid } }; api_limit; api_idempotency; PROXY",
		})
		first, last := fleet[0], fleet[nodes-1]
		var ann ops.Session
		printed := first.Tollgate("sessions", "create",
			"--account", "acme", "--subject", "u1", "--scopes", "a,b", "--json")
		rig.Must(t, json.Unmarshal([]byte(printed), &ann))
		other, brief := createSession(first, `"subject": "u2"`), createSession(first, `"subject": "u3", "ttl": "1s"`)

		last.Do(byCookie(ann.Token)).Want(200).WantHeader("X-RateLimit-Limit", "500")
		h := last.Upstream.Last().Header
		rig.Equal(t, "upstream",
			fmt.Sprint(h["Cookie"], h["Tollgate-Type"], h["Tollgate-Subject"], h["Tollgate-Scopes"]),
			"[theme=dark; lang=en] [session] [u1] [a b]")
		rig.Equal(t, "session ID", h.Get("Tollgate-Session-Id"), ann.ID)
		post := func(token string) *rig.Response {
			return last.Do(request{Idem: "same", Header: []string{"X-Session-Token", token}})
		}
		answer := post(ann.Token).WantFresh(200).WantHeader("X-RateLimit-Remaining", "498")
		rig.Lacks(t, fmt.Sprint(last.Upstream.Last()), ann.Token)
		post(other.Token).WantFresh(200).WantHeader("X-RateLimit-Remaining", "499")
		post(ann.Token).WantReplayOf(answer)

		last.Do(byCookie(ann.Token, "Authorization", "Bearer sk_live_bad")).WantCode(401, "api_key_invalid")
		last.Do(byCookie(ann.Token, "X-Session-Token", "bad")).WantCode(401, "session_invalid")
		last.Do(byCookie(ann.Token, "Cookie", "sid="+other.Token)).WantCode(401, "session_invalid")
		last.Do(request{Key: ann.Token}).WantCode(401, "api_key_invalid")

		first.Tollgate("sessions", "delete", ann.ID)
		first.Do(byCookie(ann.Token)).WantCode(401, "session_invalid")
		for _, token := range []string{ann.Token, brief.Token} {
			rig.Eventually(t, "the session has ended", func() bool {
				return last.Do(byCookie(token)).Code() == "session_invalid"
			})
		}
	})
}

func TestCrossSiteWriteByCookieIsRefused(t *testing.T) {
	t.Parallel()
	c := rig.StartCaddy(t, rig.Config{
		Site: `api_auth { session { cookie sid; trusted_origin https://app.example } }
			handle /keys { api_auth }; PROXY`,
	})
	token := createSession(c, `"subject": "u"`).Token
	for _, tc := range []struct {
		method string
		header []string
		status int
	}{
		{"POST", []string{"Sec-Fetch-Site", "cross-site"}, 403},
		{"DELETE", []string{"Origin", "https://evil.example"}, 403},
		{"GET", []string{"Origin", "https://evil.example", "Connection", "Upgrade", "Upgrade", "websocket"}, 403},
		{"GET", []string{"Sec-Fetch-Site", "cross-site"}, 200},
		{"POST", []string{"Sec-Fetch-Site", "same-origin"}, 200},
		{"POST", []string{"Sec-Fetch-Site", "same-site", "Origin", "https://app.example"}, 200},
		{"POST", []string{"Sec-Fetch-Site", "cross-site", "X-Session-Token", token}, 200},
	} {
		r := byCookie(token, tc.header...)
		r.Method = tc.method
		rig.Equal(t, fmt.Sprint(tc), c.Do(r).Status, tc.status)
	}
	keysOnly := byCookie(token)
	keysOnly.Path = "/keys"
	c.Do(keysOnly).Want(401)
}

func TestExistingAppsSessionsAreRead(t *testing.T) {
	rig.EachRedis(t, func(t *testing.T, redis rig.Deployment) {
		write := func(args ...any) {
			for _, server := range redis.Servers {
				_ = server.Client.Do(t.Context(), args...) // only the key's primary takes it
			}
		}
		c := rig.StartCaddy(t, rig.Config{Store: redis.Store(""), Site: `
			api_auth / { session { cookie sid; redis_prefix session: } }
			api_auth /fields {
				session { cookie sid; redis_prefix t; account_field org.id; subject_field uid; role_field role }
			}
			PROXY`})
		identity := func(path, token string) string {
			r := byCookie(token)
			r.Path = path
			if resp := c.Do(r); resp.Status != 200 {
				return resp.Code()
			}
			h := c.Upstream.Last().Header
			return h.Get("Tollgate-Account") + "|" + h.Get("Tollgate-Subject") + "|" + h.Get("Tollgate-Role")
		}
		const full = `{"org": {"id": "acme"}, "uid": 7, "role": "clerk"}`
		write("set", "session:a", `{"user_id": 7, "role": "admin"}`)
		write("set", "session:guest", `{"cart": []}`)
		write("set", "session:text", "not JSON")
		write("hset", "session:hash", "user_id", 7)
		write("set", "tb", full)
		write("set", "tollgate:{00}:planted", full)

		rig.Equal(t, "by default", identity("/", "a"), "session:7|7|")
		rig.Equal(t, "with fields", identity("/fields", "b"), "acme|7|clerk")
		for _, token := range []string{"guest", "text", "hash", "unknown"} {
			rig.Equal(t, token, identity("/", token), "session_invalid")
		}
		rig.Equal(t, "a key of Tollgate's", identity("/fields", "ollgate:{00}:planted"), "session_invalid")
		write("del", "session:a")
		rig.Eventually(t, "the session has ended", func() bool { return identity("/", "a") == "session_invalid" })
	})
}

func TestAdminAPIIsServedOnlyToTheRole(t *testing.T) {
	t.Parallel()
	c := rig.StartCaddy(t, rig.Config{App: acmeKey + "key admin sk_live_admin", Site: `@guarded not path /bare/*
		api_auth @guarded { allow_publishable; public /open/*; session; jwt { secret ` + hmacSecret + ` } }
		api_admin /admin/*; api_admin /open/*; api_admin /bare/*; handle_path /stripped/* { api_admin }`})
	mintKey := func(path string, r request) *rig.Response {
		r.Method, r.Path, r.Body = "POST", path+"/keys", `{"account": "customer"}`
		return c.Do(r)
	}
	withRole := c.CreateKey(`{"account": "backend", "role": "admin"}`)
	for _, key := range []string{
		acme, "sk_live_admin", hs256(t, jwt.MapClaims{"sub": "admin", "scope": "* admin", "role": "Admin"}),
		c.CreateKey(`{"account": "backend", "type": "publishable", "role": "admin"}`).Secret,
		c.CreateKey(`{"account": "backend", "environment": "sandbox", "role": "admin"}`).Secret,
	} {
		mintKey("/admin", request{Key: key}).WantCode(403, "forbidden")
	}
	mintKey("/admin", request{}).Want(401)
	mintKey("/admin/", request{Key: withRole.Secret}).Want(404)
	mintKey("/open", request{Key: withRole.Secret}).Want(401)
	mintKey("/bare", request{Key: withRole.Secret}).Want(500)
	c.Admin("GET", "accounts/customer", "").Want(404)

	var made rig.Key
	mintKey("/admin", request{Key: withRole.Secret}).Want(201).Decode(&made)
	mintKey("/stripped", request{Key: hs256(t, jwt.MapClaims{"role": []string{"admin"}})}).Want(201)
	session := createSession(c, `"subject": "u9", "role": "admin"`)
	mintKey("/admin", request{Header: []string{"X-Session-Token", session.Token}}).Want(201)
	c.Do(request{Path: "/admin/keys/" + made.ID, Key: withRole.Secret}).Want(200)

	rig.Equal(t, "changes logged", strings.Count(c.Log(), "admin change"), 3)
	rig.Contains(t, c.Log(), `"id":"`+made.ID+`","account":"backend","subject":"","key_id":"`+withRole.ID,
		`"subject":"user-7"`, `"subject":"u9"`)
	rig.Lacks(t, c.Log(), made.Secret)
}
