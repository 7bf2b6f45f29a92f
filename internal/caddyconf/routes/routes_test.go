package routes_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/caddyauth"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
	"github.com/caddyserver/caddy/v2/modules/caddytls"
	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf/routes"
	"github.com/caddy-tollgate/tollgate/internal/exchange"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// The tests build a server's routes as provisioning leaves them, and start nothing.

type handler = caddyhttp.MiddlewareHandler

// cache stands for a cache plugin's handler.
type cache struct{ handler }

func (cache) CaddyModule() caddy.ModuleInfo { return caddy.ModuleInfo{ID: "http.handlers.cache"} }

func serverOf(list ...caddyhttp.Route) *caddyhttp.Server { return &caddyhttp.Server{Routes: list} }

func always(handlers ...handler) caddyhttp.Route { return caddyhttp.Route{Handlers: handlers} }

func when(matcher any, handlers ...handler) caddyhttp.Route {
	return caddyhttp.Route{MatcherSets: caddyhttp.MatcherSets{{matcher}}, Handlers: handlers}
}

func at(path string, handlers ...handler) caddyhttp.Route {
	return when(&caddyhttp.MatchPath{path}, handlers...)
}

// handle is a handle block, of which a request takes only one.
func handle(path string, handlers ...handler) caddyhttp.Route {
	route := at(path, &caddyhttp.Subroute{Routes: caddyhttp.RouteList{always(handlers...)}})
	route.Group = "handle"
	return route
}

func rewriteTo(uri string) handler { return &rewrite.Rewrite{URI: uri} }

func strip(prefix string) handler { return &rewrite.Rewrite{StripPathPrefix: prefix} }

var (
	apiAuth   = new(tollgate.Auth)
	apiLimit  = new(tollgate.RateLimit)
	apiMeter  = new(tollgate.Meter)
	apiPortal = new(tollgate.Portal)
	basicAuth = new(caddyauth.Authentication)
)

func traitsOf(h handler) routes.Traits {
	return routes.Traits{NeedsCaller: h == apiMeter, RefusesStrangers: h == apiAuth, SignsIn: h == apiPortal}
}

// wantWarning checks that there is one warning, which has a text, or no warning if the text is empty.
func wantWarning(t *testing.T, warnings *caddyconf.Warnings, text string) {
	t.Helper()
	all := strings.Join(warnings.All(), "\n")
	rig.Contains(t, all, text)
	rig.Equal(t, "warnings in: "+all, len(warnings.All()), min(len(text), 1))
}

func TestOrderThatDefeatsADirectiveIsWarnedOf(t *testing.T) {
	const noAuth, missed = "no api_auth runs before api_meter", "the matcher /v1/* misses"
	defaultCaching := &headers.Handler{Response: &headers.RespHeaderOps{
		Require: &caddyhttp.ResponseMatcher{Headers: http.Header{"Cache-Control": nil}},
	}}
	invoking := serverOf(always(&caddyhttp.Invoke{Name: "loop"}))
	invoking.NamedRoutes = map[string]*caddyhttp.Route{"loop": new(always(apiMeter, &caddyhttp.Invoke{Name: "loop"}))}
	for _, tc := range []struct {
		name   string
		server *caddyhttp.Server
		want   string
	}{
		{"auth first", serverOf(always(apiAuth), at("/a", apiMeter)), ""},
		{"auth last", serverOf(at("/a", apiMeter), at("/b", apiMeter), always(apiAuth)), noAuth},
		{"auth in another handle", serverOf(handle("/a", apiAuth), handle("/b", apiMeter)), noAuth},
		{"auth in an earlier handle", serverOf(handle("/a", apiAuth), always(apiMeter)), ""},
		{"a named route that invokes itself", invoking, noAuth},
		{"pages behind auth", serverOf(always(apiAuth), at("/p/*", apiPortal)), "its sign-in page gets 401"},
		{"pages beside auth", serverOf(at("/v1/*", apiAuth), at("/p/*", apiPortal)), ""},
		{"pages after a rewrite", serverOf(always(rewriteTo("/i.php")), at("/p/*", apiPortal)), "cannot be reached"},
		{"passwords before the limit", serverOf(always(basicAuth, apiLimit)), "wrong passwords are not limited"},
		{"passwords after a limit", serverOf(always(apiLimit, basicAuth, apiLimit)), ""},
		{"a front controller", serverOf(always(rewriteTo("/i.php")), at("/v1/*", apiAuth)), missed},
		{"a stripped prefix", serverOf(always(strip("/v1")), at("/v1/*", apiAuth)), missed},
		{"a rewrite into the matcher", serverOf(always(rewriteTo("/v1{path}")), at("/v1/*", apiAuth)), ""},
		{"a rewrite of the query", serverOf(always(rewriteTo("?a=b")), at("/v1/*", apiAuth)), ""},
		{"a rewrite of other paths", serverOf(at("/old/*", rewriteTo("/new")), at("/v1/*", apiAuth)), ""},
		{"a cache before auth", serverOf(always(new(cache), apiAuth)), "cache runs before api_auth"},
		{"a cache of other paths", serverOf(at("/static/*", new(cache)), at("/v1/*", apiAuth)), ""},
		{"a cache after auth", serverOf(always(apiAuth, new(cache))), ""},
		{"a default before auth", serverOf(always(defaultCaching, apiAuth)), "header ?Cache-Control runs before"},
		{"a default after auth", serverOf(always(apiAuth, defaultCaching)), ""},
	} {
		t.Run(tc.name, func(t *testing.T) {
			warnings := &caddyconf.Warnings{Log: zap.NewNop()}
			routes.CheckOrder(tc.server, warnings, traitsOf)
			wantWarning(t, warnings, tc.want)
		})
	}
}

func TestPlanThatNoRouteKeepsIsWarnedOf(t *testing.T) {
	for _, tc := range []struct {
		plan   plan.Plan
		keeper handler
		want   string
	}{
		{plan.Plan{Terms: ledger.Terms{Postpaid: true}}, apiMeter, "add api_meter"},
		{plan.Plan{InFlight: 1}, apiLimit, "add api_limit"},
		{plan.Plan{Prices: []string{"price_1"}}, new(tollgate.StripeWebhook), "add api_stripe_webhook"},
	} {
		tc.plan.Name = plan.Default
		plans := &plan.Set{ByName: map[string]*plan.Plan{plan.Default: &tc.plan}}
		for want, h := range map[string]handler{tc.want: apiAuth, "": tc.keeper} {
			warnings := &caddyconf.Warnings{Log: zap.NewNop()}
			routes.CheckPlans(plans, true, []*caddyhttp.Server{serverOf(), serverOf(handle("/a", h))}, warnings)
			wantWarning(t, warnings, want)
		}
	}
}

func TestAddressOfAHandlerIsWhatItsRoutesSay(t *testing.T) {
	site := func(route caddyhttp.Route) caddyhttp.Route {
		hosts := &caddyhttp.MatchHost{"*.example.com", "api.example.com"}
		return when(hosts, &caddyhttp.Subroute{Routes: caddyhttp.RouteList{at("/v1/*", apiAuth), route}})
	}
	for _, tc := range []struct {
		listen      string
		tls         bool
		route       caddyhttp.Route
		url, prefix string
	}{
		{":80", false, always(apiPortal), "http://localhost", ""},
		{":8080", false, at("/portal/*", apiPortal), "http://localhost:8080", "/portal"},
		{":443", true, site(handle("/portal/*", apiPortal)), "https://api.example.com", "/portal"},
		{":80", true, site(handle("/p/*", strip("/p"), apiPortal)), "https://api.example.com:80/p", ""},
		{":80", false, when(&caddyhttp.MatchHost{"::1"}, apiPortal), "http://[::1]", ""},
		{":80", false, when(&caddyhttp.MatchPath{"/a/*", "/b/*"}, apiPortal), "http://localhost", ""},
	} {
		srv := serverOf(tc.route)
		srv.Listen = []string{tc.listen}
		if tc.tls {
			srv.TLSConnPolicies = caddytls.ConnectionPolicies{{}}
		}
		u, prefix := routes.AddressOf(srv, apiPortal)
		rig.Equal(t, "the URL", u.String(), tc.url)
		rig.Equal(t, "the prefix at "+tc.url, prefix, tc.prefix)
	}
}

func TestFollowerIsKnownOnlyWhereNoDirectiveCanChangeTheMatch(t *testing.T) {
	for name, tc := range map[string]struct {
		between caddyhttp.Route
		want    handler
	}{
		"a path that matches":        {at("/a", apiLimit), apiLimit},
		"a path that does not match": {at("/b", apiLimit), apiMeter},
		"a method that does not":     {when(&caddyhttp.MatchMethod{"POST"}, apiLimit), apiMeter},
		"a path with a placeholder":  {at("/{vars.a}", apiLimit), nil},
		"a header":                   {when(&caddyhttp.MatchHeader{"Tollgate-Role": {"a"}}, apiLimit), nil},
		"a handle block":             {handle("/b", apiLimit), nil},
	} {
		followers := routes.FollowersIn(serverOf(always(apiAuth), tc.between, always(apiMeter)))
		r := httptest.NewRequest("GET", "/a", nil)
		r = r.WithContext(context.WithValue(r.Context(), caddy.ReplacerCtxKey, caddy.NewReplacer()))
		next, _ := followers[apiAuth].Next(r)
		rig.Equal(t, name, next, tc.want)
	}
}

func TestProxyIsDescribedByWhatItCanDoToARequest(t *testing.T) {
	on2xx := func(h handler) []caddyhttp.ResponseHandler {
		return []caddyhttp.ResponseHandler{{
			Match: &caddyhttp.ResponseMatcher{StatusCode: []int{2}}, Routes: caddyhttp.RouteList{always(h)},
		}}
	}
	asGet := &rewrite.Rewrite{Method: "GET"}
	addsKey := &headers.Handler{Request: &headers.HeaderOps{Set: http.Header{"idempotency-key": {"a"}}}}
	for name, tc := range map[string]struct {
		proxy *reverseproxy.Handler
		want  exchange.Proxy
	}{
		"plain":                 {&reverseproxy.Handler{}, exchange.Proxy{}},
		"with a key of its own": {&reverseproxy.Handler{Headers: addsKey}, exchange.Proxy{AddsKey: true}},
		"forward_auth": {
			&reverseproxy.Handler{Rewrite: asGet, HandleResponse: on2xx(new(headers.Handler))},
			exchange.Proxy{AsksPermission: true, Replaces: true},
		},
		"with a second upstream": {
			&reverseproxy.Handler{Rewrite: asGet, HandleResponse: on2xx(new(reverseproxy.Handler))},
			exchange.Proxy{Replaces: true, FallsBack: true},
		},
	} {
		tc.proxy.Transport, tc.want.Transport = new(reverseproxy.HTTPTransport), exchange.HTTP
		rig.Equal(t, name, routes.DescribeProxy(tc.proxy), tc.want)
	}
}

func TestUnnamedDirectiveKeepsItsNameWhenAnotherIsAdded(t *testing.T) {
	namesOf := func(lines ...string) (names []string) {
		state := make(map[string]any)
		for _, line := range lines {
			h := httpcaddyfile.Helper{Dispenser: caddyfile.NewTestDispenser(line), State: state}
			names = append(names, routes.NameDirective(h)())
		}
		return names
	}
	before := namesOf("api_limit /a 5 1m", "api_limit /a 5 1m")
	after := namesOf("api_limit /b 5 1m", "api_limit /a 5 1m", "api_limit /a 5 1m")
	rig.Equal(t, "identical directives share a name", before[0] == before[1], false)
	rig.Equal(t, "their names after the change", fmt.Sprint(after[1:]), fmt.Sprint(before))
}
