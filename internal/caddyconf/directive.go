package caddyconf

import (
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Handler is a handler that a Caddyfile can declare.
type Handler interface {
	caddyhttp.MiddlewareHandler
	caddyfile.Unmarshaler
}

// Directive parses the directive of a handler of type T.
func Directive[T any, P interface {
	*T
	Handler
}](h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	return Route(h, P(new(T)), func() {})
}

// NeedMatcher is for a directive that answers requests itself, so that it does not take
// a whole site by accident.
func NeedMatcher(parse httpcaddyfile.UnmarshalFunc) httpcaddyfile.UnmarshalFunc {
	return func(h httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
		h.Next()
		if h.CountRemainingArgs() == 0 {
			return nil, h.Err("needs a matcher, such as a path, or * for every request")
		}
		h.Reset()
		return parse(h)
	}
}

// Route parses a directive's matcher and the rest of it, and calls finish before the
// handler is turned into JSON.
func Route(h httpcaddyfile.Helper, handler Handler, finish func()) ([]httpcaddyfile.ConfigValue, error) {
	h.Next()
	matchers, err := h.ExtractMatcherSet()
	if err != nil {
		return nil, err
	}
	if err := handler.UnmarshalCaddyfile(h.Dispenser); err != nil {
		return nil, err
	}
	finish()
	return h.NewRoute(matchers, handler), nil
}

// MatchedPrefix returns what a directive's path matcher has before its /*, or "". It leaves the directive unread.
func MatchedPrefix(h httpcaddyfile.Helper) string {
	defer h.Reset()
	h.Next()
	if h.NextArg() && strings.HasPrefix(h.Val(), "/") {
		return strings.TrimRight(h.Val(), "/*")
	}
	return ""
}

// Mounted parses the directive of a handler that serves everything under a path. It sets prefix from
// the path matcher, and makes a matcher such as /portal/* match /portal too.
func Mounted(h httpcaddyfile.Helper, handler Handler, prefix *string) ([]httpcaddyfile.ConfigValue, error) {
	fromMatcher := MatchedPrefix(h)
	*prefix = fromMatcher
	routes, err := Route(h, handler, func() {})
	if err == nil && fromMatcher != "" {
		route := routes[0].Value.(caddyhttp.Route)
		route.MatcherSetsRaw[0]["path"] = caddyconfig.JSON(caddyhttp.MatchPath{fromMatcher, fromMatcher + "/*"}, nil)
	}
	return routes, err
}
