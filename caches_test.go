package tollgate_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const cacheWasAsked = "the cache was asked"

// cache has the name and the place of the cache plugins. It stores nothing, and shows what it would vary by.
type cache struct{}

func init() {
	caddy.RegisterModule(cache{})
	httpcaddyfile.RegisterHandlerDirective("cache", func(httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		return cache{}, nil
	})
	httpcaddyfile.RegisterDirectiveOrder("cache", httpcaddyfile.Before, "rewrite")
}

func (cache) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.cache", New: func() caddy.Module { return new(cache) }}
}

func (cache) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	caddy.Log().Info(cacheWasAsked)
	w.Header()["Cache-Varies-By"] = []string{strings.Join(w.Header()["Vary"], ", ")}
	return next.ServeHTTP(w, r)
}

func TestResponseToACallerIsPrivateUnlessTheUpstreamSharesIt(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := start(t, store, "", `header /static Cache-Control "public, max-age=60"
			api_auth { header X-Api-Key; public /open }; api_billing; api_idempotency; respond /written ok; PROXY`)
		c.Upstream.Drop("/drop")
		c.Upstream.HandleFunc("/says", func(w http.ResponseWriter, r *http.Request) {
			w.Header()["Cache-Control"] = r.Header["Wanted"]
			rig.Answer(w, r)
		})
		call := func(r request) *rig.Response {
			r.Header = append(r.Header, "X-Api-Key", acme)
			return c.Do(r)
		}
		for said, want := range map[string]string{
			"": "private", "max-age=60": "private, max-age=60", "no-store": "no-store",
			"public, max-age=60": "public, max-age=60", "s-maxage=60": "s-maxage=60",
		} {
			r := request{Path: "/says", Header: []string{"Wanted", said}}
			call(r).Want(200).WantHeader("Cache-Control", want)
			r.Idem = "key " + said + "."
			first := call(r).WantFresh(200).WantHeader("Cache-Control", want)
			call(r).WantReplayOf(first).WantHeader("Cache-Control", want)
		}
		call(request{Path: "/written"}).Want(200).WantHeader("Cache-Control", "private")
		call(request{Path: "/drop"}).Want(502).WantHeader("Cache-Control", "private")
		call(request{Path: "/static"}).Want(200).WantHeader("Cache-Control", "public, max-age=60")
		c.Do(request{Path: "/open"}).Want(200).WantHeader("Cache-Control")

		suspend(c)
		c.Do(request{Path: "/static"}).Want(401).WantHeader("Cache-Control", "no-store")
		call(request{Path: "/static"}).Want(402).WantHeader("Cache-Control", "no-store")
	})
}

func TestCacheThatRunsBeforeAuthIsWarnedOf(t *testing.T) {
	t.Parallel()
	for site, warning := range map[string]string{
		"cache; api_auth; PROXY":                                           "cache runs before api_auth",
		"header ?Cache-Control no-store; api_auth; PROXY":                  "Cache-Control runs before api_auth",
		"cache /static/*; api_auth /v1/*; PROXY":                           "",
		"route { api_auth; header ?Cache-Control no-store; cache; PROXY }": "",
		"api_auth; api_billing { allow_replay }; PROXY":                    "no api_idempotency stores",
	} {
		c := start(t, rig.Embedded, "", site)
		for _, text := range []string{c.Admin("GET", "health", "").Body, c.Log()} {
			if warning == "" {
				rig.Lacks(t, text, "runs before api_auth")
			} else {
				rig.Contains(t, text, warning)
			}
		}
	}
}

func TestCacheAfterAuthIsToldToKeepCallersApart(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, "", "route { api_auth; cache; PROXY }")
	c.Do(request{Key: acme}).Want(200).WantHeader("Cache-Control", "private").WantHeader("Vary").
		WantHeader("Cache-Varies-By", "Tollgate-Account, Tollgate-Key-Id, Tollgate-Subject")
}
