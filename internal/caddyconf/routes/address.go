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

// AddressOf returns the URL at which a provisioned server's routes lead to a handler, as far as the
// config tells. The URL's path is what a handle_path strips on the way, and prefix is what the
// nearest path matcher leaves on the path.
func AddressOf(srv *caddyhttp.Server, handler caddyhttp.MiddlewareHandler) (u *url.URL, prefix string) {
	found := partialAddress{URL: url.URL{Scheme: "http", Host: "localhost"}}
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

// partialAddress is what the routes around a handler have said of its address so far.
type partialAddress struct {
	url.URL
	prefix string
}

// find reports whether the routes lead to a handler, and if so, notes what is on the way, from the inside out.
func (a *partialAddress) find(routes caddyhttp.RouteList, wanted caddyhttp.MiddlewareHandler) bool {
	var stripped string
	for _, route := range routes {
		for _, handler := range route.Handlers {
			if r, ok := handler.(*rewrite.Rewrite); ok && r.StripPathPrefix != "" && len(pathsOf(route)) == 0 {
				stripped += "/" + strings.Trim(r.StripPathPrefix, "/")
			}
			leadsThere := func(nested caddyhttp.RouteList) bool { return a.find(nested, wanted) }
			if handler != wanted && !slices.ContainsFunc(routesIn(handler), leadsThere) {
				continue
			}
			if a.Path == "" && a.prefix == "" {
				a.prefix = prefixOf(pathsOf(route))
			}
			a.Path = stripped + a.Path
			if a.Host == "localhost" {
				a.Host = cmp.Or(hostOf(route), a.Host)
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
			for _, host := range *hosts {
				if !strings.ContainsAny(host, "*{") {
					return host
				}
			}
		}
	}
	return ""
}
