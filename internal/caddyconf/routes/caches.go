package routes

import (
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/exchange/cachecontrol"
)

// IsCache reports whether a handler is a cache plugin's. Souin and cache-handler both have this name.
func IsCache(handler caddyhttp.MiddlewareHandler) bool { return nameOf(handler) == "cache" }

// caches notes a cache, and warns of an api_auth that a request can meet after a cache.
func (c orderCheck) caches(handler caddyhttp.MiddlewareHandler, p *passed, s scope) {
	paths := caddyconf.ListOr(s.paths, "*")
	isCached := func(path string) bool { return overlapsAny(p.cached, stemOf(path)) }
	switch {
	case IsCache(handler) && !p.identified:
		p.cached = append(p.cached, paths...)
	case nameOf(handler) == "api_auth" && slices.ContainsFunc(paths, isCached):
		c.warnings.Add("cache runs before api_auth, so whatever it stores is served with no key, limit or charge; " +
			"set the order with: route { api_auth; api_limit; api_meter; cache; reverse_proxy ... }")
	}
}

// cachingDefault warns of a default for Cache-Control that is applied after we have set that header.
func (c orderCheck) cachingDefault(handler caddyhttp.MiddlewareHandler, p *passed) {
	if h, ok := handler.(*headers.Handler); ok && !p.identified && h.Response != nil && h.Response.Require != nil {
		for name, values := range h.Response.Require.Headers {
			p.defaultsCaching = p.defaultsCaching || values == nil && strings.EqualFold(name, cachecontrol.Header)
		}
	}
	if p.defaultsCaching && nameOf(handler) == "api_auth" {
		c.warnings.Add("header ?Cache-Control runs before api_auth, so a known caller's response is private " +
			"by then, and does not get that default; set the order with: " +
			"route { api_auth; header ?Cache-Control ...; reverse_proxy ... }")
	}
}
