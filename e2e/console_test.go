package e2e

import (
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/front/pages"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestEveryConsoleRouteNeedsItsSignIn(t *testing.T) {
	t.Parallel()
	c, _ := startPages(t, rig.Embedded, "")
	customer := c.SignIn(portalLink)
	customer.Cookie += "; " + strings.Replace(customer.Cookie, "portal", "console", 1)
	for _, pattern := range pages.Patterns(signin.Console) {
		method, path, _ := strings.Cut(strings.TrimSuffix(pattern, "{$}"), " ")
		r := customer.FormRequest("/console" + strings.Replace(path, "{id}", "x", 1) + "?id=acme")
		r.Method, r.Key = method, acme
		c.Do(r).Want(303).WantHeader("Location", "/console/sign-in")
	}
}

func TestOperatorRunsAnAccountFromTheConsole(t *testing.T) {
	rig.EveryStore(t, func(t *testing.T, store string) {
		c, _ := startPages(t, store, "")
		const id = "../a/b?c&" + hostile
		v, at := c.SignIn("console_link"), "?id="+url.QueryEscape(id)
		var seen string
		see := func(resp *rig.Response) *rig.Response {
			seen += resp.Body
			return resp
		}
		see(v.Submit("/console/accounts", "account", id, "name", "Zebra "+hostile)).Want(200).WantBody("No keys yet")
		v.Submit("/console/account/keys"+at, "type", "secret", "environment", "live", "limits", "100", "name", "kept").
			Want(400).WantBody("Rate limits: want", `value="kept"`)
		secret := secretKey.FindString(see(v.Submit("/console/account/keys"+at,
			"type", "secret", "environment", "live", "name", hostile, "scopes", "a, b", "role", "staff",
			"limits", "100/1m, 900/1d", "quota", "50/day", "expires_at", "2099-01-31", "allowed_ips", "127.0.0.0/8",
			"metadata", "tier="+hostile+"\r\n")).Want(200).Body)
		see(v.Get("/console/account"+at)).
			WantBody("role: staff", "900 requests in 24h", "up to 50 a day", "127.0.0.0/8", "tier")

		for range 2 {
			see(v.Submit("/console/account/grant"+at, "grant", "g", "amount", "7", "note", hostile)).Want(200)
		}
		twice := v.FormRequest("/console/account/grant"+at, "grant", "g", "amount", "7")
		c.Do(twice).Want(303)
		rig.Lacks(t, c.Do(twice).Want(409).Body, `name="grant" value="g"`)
		v.Get("/console/accounts")
		v.Submit("/console/accounts", "account", id).WantBody("exists already", "Zebra")
		v.Submit("/console/account/settings"+at, "plan", "basic", "old_plan", "", "name", "stale", "old_name", "stale").
			Want(200).WantBody("Zebra")
		c.Do(request{Key: secret}).Want(200).WantHeader("X-Quota-Remaining", "3").WantHeader("X-Credits-Remaining", "7")
		v.Submit("/console/account/suspend"+at, "suspended", "true").WantBody("get 402", "Restore")
		refused := c.Do(request{Path: "/" + url.PathEscape(hostile), Key: secret}).Want(402)
		see(v.Get("/console/refusals?request_id=" + refused.Header.Get("X-Request-Id"))).WantBody("payment_required")
		see(v.Submit("/console/account/link" + at)).WantBody("/portal/sign-in#")
		for path, text := range map[string]string{
			"/": "Used the most", "/accounts?q=zEBR": "Zebra", "/accounts": "Zebra", "/audit": "console",
		} {
			rig.Eventually(t, path+" has "+text, func() bool {
				return strings.Contains(see(v.Get("/console"+path)).Want(200).Body, text)
			})
		}
		c.Admin("GET", "usage/summary", "").WantBody(`"used":1,"from_quota":1`, `"accounts":1`)
		rig.Lacks(t, seen, "<script>", "</script>\"", "<img src=x")

		v.Submit("/console/account/erase"+at, "confirm", "yes", "force", "true").Want(400).WantBody("type its ID")
		v.Submit("/console/account/erase"+at, "confirm", id).Want(409).WantBody("credits (7)")
		v.Submit("/console/account/erase"+at, "confirm", id, "force", "true").WantBody("is erased")
		v.Submit("/console/account/grant"+at, "grant", "h", "amount", "7").Want(404)
		rig.Lacks(t, v.Get("/console/").Body+v.Get("/console/accounts?q=a").Body, "Zebra", "env.HOME")
	})
}

func TestOperatorMendsTroubleFromTheConsole(t *testing.T) {
	t.Parallel()
	events := startSink(t, sinkSecret)
	var takes atomic.Bool
	events.answerWith(func(w http.ResponseWriter, _ []event) bool {
		refuses := !takes.Load()
		if refuses {
			w.WriteHeader(422)
		}
		return refuses
	})
	c, _ := startPages(t, rig.Embedded, "plan post { postpaid }; "+events.option("retries 0; types usage.recorded"))
	c.Admin("PUT", "accounts/acme", `{"plan": "post"}`).Want(200)
	c.Upstream.Drop("/drop/")
	c.Do(keyed("/drop/1", ""))
	c.Do(keyed("/drop/2", ""))
	c.Do(request{Key: acme}).Want(200)
	v := c.SignIn("console_link")
	rig.Eventually(t, "the event is dead", func() bool {
		return strings.Contains(v.Get("/console/").Body, "Send them again")
	})
	v.Get("/console/").WantBody("Resolve them", "1 need you")
	v.Get("/console/attention").WantBody("/drop/1", "usage.recorded", "no_customer")

	for _, op := range unknownOperations(c) {
		if op.Path == "/drop/1" {
			v.Submit("/console/operations/"+op.ID+"/resolve",
				"status", "201", "content_type", "text/plain", "body", "done").
				WantBody("is resolved")
		} else {
			v.Submit("/console/operations/" + op.ID + "/free").WantBody("is resolved")
		}
	}
	c.Do(keyed("/drop/1", "")).Want(201).WantBody("done")
	takes.Store(true)
	v.Submit("/console/redrive").Want(200)
	report := items[ops.Report](c, "stripe/reports")[0]
	v.Submit("/console/reports/"+report.ID+"/resend", "account", "acme").Want(200)
	v.Submit("/console/reports/"+report.ID+"/dismiss", "account", "acme", "amount", "1").
		WantBody("known outcome", "No sink has rejected", "No usage waits")

	robot := request{Key: acme, Header: []string{"User-Agent", "robot"}}
	v.Submit("/console/blocks", "kind", "ip", "value", "nowhere").Want(400)
	v.Submit("/console/blocks", "kind", "agent", "value", "robot", "ttl", "1h").WantBody("<code>robot")
	c.Do(robot).Want(403)
	v.Submit("/console/shadow", "enabled", "true").WantBody("Turn off")
	c.Do(robot).Want(200)
	rig.Eventually(t, "it is recorded", func() bool {
		return strings.Contains(v.Get("/console/blocks").Body, "would refuse")
	})
	v.Submit("/console/blocks/lift", "block", items[ops.Block](c, "blocks")[0].ID).WantBody("Nobody is blocked")
}
