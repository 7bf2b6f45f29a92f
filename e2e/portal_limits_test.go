package e2e

import (
	"fmt"
	"html"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func wantTooMany(t *testing.T, resp *rig.Response, what string) {
	t.Helper()
	resp.Want(429).WantBody("<h1>Too Many Requests</h1>", "too many "+what)
	rig.Equal(t, "has Retry-After", resp.Header.Get("Retry-After") != "", true)
}

func TestAccountThatOverusesThePortalIsTheOneRefused(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c, _ := startPages(t, store, "")
		c.Admin("PUT", "accounts/rival", "").Want(200)
		byKey, byOtherKey := c.Visit(), c.Visit()
		byKey.Submit("/portal/sign-in", "key", acme).Want(200)
		byOtherKey.Submit("/portal/sign-in", "key", c.CreateKey(`{"account": "acme"}`).Secret).Want(200)
		for range 10 {
			byKey.Get("/portal/usage.csv").Want(200)
		}
		wantTooMany(t, byOtherKey.Get("/portal/usage.csv"), "downloads of usage")
		for range 20 {
			byKey.Get("/portal/billing").Want(200)
			byKey.Post("/portal/billing/pack", "pack", "small").Want(303)
		}
		wantTooMany(t, byOtherKey.Post("/portal/billing/pack", "pack", "small"), "visits to Stripe")

		owner := c.SignIn(portalLink)
		owner.Get("/portal/usage.csv").Want(200)
		for range 118 {
			owner.Get("/portal/keys").Want(200)
		}
		wantTooMany(t, owner.Get("/portal/keys"), "page loads")
		wantTooMany(t, owner.Post("/portal/keys", "scope", "read"), "page loads")
		owner.Post("/portal/sign-out").Want(303)

		rival := c.SignIn("accounts/rival/portal_link")
		rival.Get("/portal/usage.csv").Want(200)
		rival.Post("/portal/billing/pack", "pack", "small").Want(303)
		c.Do(request{Key: acme}).Want(200)
		rig.Contains(t, c.Log(), `"pool":"portal","account":"acme"`)
	})
}

func TestSlowCheckoutsOfOneAccountLeaveRoomForAnothers(t *testing.T) {
	t.Parallel()
	c, s := startPages(t, rig.Embedded, "")
	c.Admin("PUT", "accounts/rival", "").Want(200)
	v, rival := c.SignIn(portalLink), c.SignIn("accounts/rival/portal_link")
	var forms []request
	for range 10 {
		v.Get("/portal/")
		forms = append(forms, v.FormRequest("/portal/billing/pack", "pack", "small"))
	}
	v.Post("/portal/billing/manage").Want(303) // which gives the account its customer
	forms = forms[:len(forms)-1]               // whose page that was

	var stalled atomic.Int32
	release := make(chan struct{})
	s.with(func() {
		s.fault = func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.URL.Path == "/v1/checkout/sessions" && r.FormValue("metadata[tollgate_account]") == "acme" {
				stalled.Add(1)
				<-release
			}
			next.ServeHTTP(w, r)
		}
	})
	defer close(release)
	answers := make(chan *rig.Response, len(forms))
	for _, form := range forms {
		go func() { answers <- c.Do(form) }()
	}
	wantTooMany(t, <-answers, "visits to Stripe")
	rig.Equal(t, "calls that Stripe has", stalled.Load(), 5)
	rival.Post("/portal/billing/pack", "pack", "small").Want(303)
}

// rowsOnEachPage follows a list's links to its end, and counts the different texts that a pattern finds.
func rowsOnEachPage(t *testing.T, v *rig.Visitor, path, list, pattern string, perPage int) int {
	t.Helper()
	next := regexp.MustCompile(`href="([^"]+)#` + list + `" rel="next"`)
	row, rows := regexp.MustCompile(pattern), make(map[string]bool)
	for {
		page := v.Get(path).Want(200).Body
		found := row.FindAllString(page, -1)
		rig.Equal(t, fmt.Sprint(len(found), " rows fit a page of ", list), len(found) <= perPage, true)
		for _, text := range found {
			rows[text] = true
		}
		link := next.FindStringSubmatch(page)
		if link == nil {
			return len(rows)
		}
		path = html.UnescapeString(link[1])
	}
}

func TestLongListsArePaged(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c, _ := startPages(t, store, "")
		const keys, others = 1060, 55
		file := "account,key,type,environment\n"
		for i := range keys {
			file += fmt.Sprintf("acme,imported-secret-number-%032d,secret,live\n", i)
		}
		c.Output(file, "tollgate", "keys", "import")
		for i := range others {
			c.Admin("POST", "accounts/acme/credits", fmt.Sprintf(`{"id": "gift_%d", "amount": 1}`, i)).Want(200)
			c.Admin("PUT", fmt.Sprint("accounts/acme/invoices/in_", i),
				`{"status": "open", "due_at": "2020-01-01T00:00:00Z"}`).Want(200)
			c.Do(request{Path: fmt.Sprint("/refused_", i), Key: acme})
		}
		portal, console := c.SignIn(portalLink), c.SignIn("console_link")
		for _, tc := range []struct {
			v           *rig.Visitor
			keys, money string
		}{
			{portal, "/portal/keys", "/portal/billing"},
			{console, "/console/account?id=acme", "/console/account?id=acme"},
		} {
			rig.Equal(t, "keys", rowsOnEachPage(t, tc.v, tc.keys, "keys", `<small><code>key_\w+`, 50), keys+1)
			rig.Equal(t, "grants", rowsOnEachPage(t, tc.v, tc.money, "grants", `<code>gift_\d+`, 20), others)
			rig.Equal(t, "invoices", rowsOnEachPage(t, tc.v, tc.money, "invoices", `<code>in_\d+`, 20), others)
		}
		rig.Eventually(t, "the refusals are saved", func() bool {
			return strings.Count(c.Admin("GET", "refusals?account=acme&limit=100", "").Body, "/refused_") == others
		})
		rig.Equal(t, "refusals", rowsOnEachPage(t, portal, "/portal/refusals", "refusals", `/refused_\d+`, 50), others)
		portal.Post("/portal/keys", "scope", "read").Want(409).WantBody(`href="/portal/keys?keys=50.#keys"`)
		portal.Get("/portal/keys?keys=-1").Want(400)

		c.Admin("PUT", "accounts/a", "").Want(200)
		rival := c.SignIn("accounts/a/portal_link")
		for route, page := range map[string]string{
			"keys?account=acme&":     "/portal/keys?keys=0.",
			"accounts/acme/credits?": "/portal/billing?grants=",
			"refusals?account=acme&": "/portal/refusals?refusals=",
		} {
			var listed struct {
				Next string
			}
			c.Admin("GET", route+"limit=2", "").Want(200).Decode(&listed)
			rig.Equal(t, route+" has a cursor", listed.Next != "", true)
			rig.Lacks(t, rival.Get(page+url.QueryEscape(listed.Next)).Body, "<code>key_", "gift_", "/refused_")
		}
	})
}
