package routes

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddy-tollgate/tollgate/internal/exchange"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
)

// DescribeProxy returns what an exchange needs to know of a provisioned reverse_proxy.
func DescribeProxy(h *reverseproxy.Handler) exchange.Proxy {
	p := exchange.Proxy{AsksPermission: asksPermission(h)}
	switch caddy.GetModuleID(h.Transport) {
	case "http.reverse_proxy.transport.http":
		p.Transport = exchange.HTTP
	case "http.reverse_proxy.transport.fastcgi":
		p.Transport = exchange.FastCGI
	}
	deletesHeaders := h.Headers != nil && h.Headers.Response != nil && len(h.Headers.Response.Delete) > 0
	p.Replaces = len(h.HandleResponse) > 0 && !deletesHeaders
	for _, response := range h.HandleResponse {
		for _, handler := range handlersIn(response.Routes) {
			p.FallsBack = p.FallsBack || nameOf(handler) == "file_server" || nameOf(handler) == "reverse_proxy"
		}
	}
	if h.Headers != nil && h.Headers.Request != nil {
		for _, added := range []http.Header{h.Headers.Request.Set, h.Headers.Request.Add} {
			for name := range added {
				p.AddsKey = p.AddsKey || slices.Contains(idempotency.KeyHeaders, http.CanonicalHeaderKey(name))
			}
		}
	}
	return p
}

// asksPermission reports whether a proxy does what forward_auth does: it sends no body,
// and on a 2xx it passes the request on to the next handler.
func asksPermission(h *reverseproxy.Handler) bool {
	if h.Rewrite == nil || h.Rewrite.Method != http.MethodGet && h.Rewrite.Method != http.MethodHead {
		return false
	}
	for _, response := range h.HandleResponse {
		if response.Match != nil && response.Match.Match(http.StatusOK, nil) {
			return len(response.Routes) > 0 && !slices.ContainsFunc(handlersIn(response.Routes), mayAnswer)
		}
	}
	return false
}

func mayAnswer(handler caddyhttp.MiddlewareHandler) bool {
	return !slices.Contains([]string{"headers", "vars", "map", "log_append", "rewrite", "subroute"}, nameOf(handler))
}
