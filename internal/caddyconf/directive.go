package caddyconf

import (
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
		if h.Next(); h.CountRemainingArgs() == 0 {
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
