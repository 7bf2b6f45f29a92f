package routes

import (
	"cmp"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
)

// AddressOf returns the URL at which a provisioned server's routes lead to a handler, as far as the config
// tells. Its path is what a handle_path strips on the way. prefix is what the nearest path matcher leaves on the path.
func AddressOf(srv *caddyhttp.Server, handler caddyhttp.MiddlewareHandler) (u *url.URL, prefix string) {
	found := way{URL: url.URL{Scheme: "http", Host: "localhost"}}
	found.find(srv.Routes, handler)
	u, prefix = &found.URL, found.prefix
	if len(srv.Listen) == 0 {
		return u, prefix
	}
	listener, _ := caddy.ParseNetworkAddress(srv.Listen[0]) // which the server has checked
	usual := uint(caddyhttp.DefaultHTTPPort)
	if len(srv.TLSConnPolicies) > 0 {
		u.Scheme, usual = "https", caddyhttp.DefaultHTTPSPort
	}
	if port := listener.StartPort; port != usual && port != 0 {
		u.Host = net.JoinHostPort(u.Host, fmt.Sprint(port))
	} else if strings.Contains(u.Host, ":") {
		u.Host = "[" + u.Host + "]"
	}
	return u, prefix
}

// way is what is on the way to a handler.
type way struct {
	url.URL
	prefix string
}

// find reports whether the routes lead to a handler, and if so, notes what is on the way, from the inside out.
func (w *way) find(routes caddyhttp.RouteList, wanted caddyhttp.MiddlewareHandler) bool {
	var stripped string
	for _, route := range routes {
		for _, handler := range route.Handlers {
			if r, ok := handler.(*rewrite.Rewrite); ok && r.StripPathPrefix != "" && len(pathsOf(route)) == 0 {
				stripped += "/" + strings.Trim(r.StripPathPrefix, "/")
			}
			if handler != wanted && !slices.ContainsFunc(routesIn(handler), func(nested caddyhttp.RouteList) bool { return w.find(nested, wanted) }) {
				continue
			}
			if w.Path == "" && w.prefix == "" {
				w.prefix = prefixOf(pathsOf(route))
			}
			if w.Path = stripped + w.Path; w.Host == "localhost" {
				w.Host = cmp.Or(hostOf(route), w.Host)
			}
			return true
		}
	}
	return false
}

// prefixOf returns the one path that all the patterns are under, or "".
func prefixOf(patterns []string) (prefix string) {
	for i, pattern := range patterns {
		stem := strings.TrimRight(pattern, "/*")
		if i > 0 && stem != prefix || caddyconf.Prefix(stem) != nil {
			return ""
		}
		prefix = stem
	}
	return prefix
}

func hostOf(route caddyhttp.Route) string {
	for _, matcher := range slices.Concat(route.MatcherSets...) {
		if hosts, ok := matcher.(*caddyhttp.MatchHost); ok {
			if i := slices.IndexFunc(*hosts, func(host string) bool { return !strings.ContainsAny(host, "*{") }); i >= 0 {
				return (*hosts)[i]
			}
		}
	}
	return ""
}
