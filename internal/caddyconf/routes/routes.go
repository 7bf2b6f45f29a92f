// Package routes reads what the routes of a provisioned server say: which handlers there are,
// in what order a request meets them, and at what address.
package routes

import (
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// BeforeRouting has a server that is being provisioned call f as each request arrives,
// on any protocol, before its first handler.
//
// Caddy has no step between the provisioning of all routes and the serving of the first
// request: apps start in no fixed order. A matcher on the first route is that step.
func BeforeRouting(srv *caddyhttp.Server, f func()) {
	if len(srv.Routes) == 0 {
		return
	}
	first := &srv.Routes[0]
	if len(first.MatcherSets) == 0 {
		first.MatcherSets = caddyhttp.MatcherSets{nil}
	}
	first.MatcherSets[0] = slices.Insert(first.MatcherSets[0], 0, any(matchAfter(f)))
}

// matchAfter matches every request, after it has been called.
type matchAfter func()

func (f matchAfter) MatchWithError(*http.Request) (bool, error) {
	f()
	return true, nil
}

// matchesAll reports whether a route has no matcher, other than the matcher that BeforeRouting adds.
func matchesAll(route caddyhttp.Route) bool {
	return !slices.ContainsFunc(slices.Concat(route.MatcherSets...), func(matcher any) bool {
		_, ours := matcher.(matchAfter)
		return !ours
	})
}

// Handlers returns every handler of a provisioned server, however deep.
func Handlers(srv *caddyhttp.Server) []caddyhttp.MiddlewareHandler {
	return handlersOf(routeLists(srv))
}

func handlersIn(routes caddyhttp.RouteList) []caddyhttp.MiddlewareHandler {
	return handlersOf(withNested(routes))
}

func handlersOf(lists []caddyhttp.RouteList) (all []caddyhttp.MiddlewareHandler) {
	for _, route := range slices.Concat(lists...) {
		all = append(all, route.Handlers...)
	}
	return all
}

// routeLists returns every list of routes in a server, however deep.
func routeLists(srv *caddyhttp.Server) []caddyhttp.RouteList {
	all := withNested(srv.Routes)
	if srv.Errors != nil {
		all = append(all, withNested(srv.Errors.Routes)...)
	}
	for _, name := range slices.Sorted(maps.Keys(srv.NamedRoutes)) {
		all = append(all, withNested(caddyhttp.RouteList{*srv.NamedRoutes[name]})...)
	}
	return all
}

func withNested(routes caddyhttp.RouteList) []caddyhttp.RouteList {
	all := []caddyhttp.RouteList{routes}
	for _, handler := range handlersOf(all) {
		for _, nested := range routesIn(handler) {
			all = append(all, withNested(nested)...)
		}
	}
	return all
}

// routesIn returns the routes that a handler holds. It goes by the types of the
// handler's fields, so that it finds the routes in other plugins' handlers too.
func routesIn(handler caddyhttp.MiddlewareHandler) (lists []caddyhttp.RouteList) {
	value := reflect.Indirect(reflect.ValueOf(handler))
	if value.Kind() != reflect.Struct {
		return nil
	}
	for field, v := range value.Fields() {
		if !field.IsExported() || !v.CanAddr() {
			continue
		}
		// By address, since a copy would read fields that the handler may be writing.
		switch held := v.Addr().Interface().(type) {
		case *caddyhttp.RouteList:
			lists = append(lists, *held)
		case **caddyhttp.HTTPErrorConfig:
			if *held != nil {
				lists = append(lists, (*held).Routes)
			}
		case *[]caddyhttp.ResponseHandler:
			for _, response := range *held {
				lists = append(lists, response.Routes)
			}
		}
	}
	return lists
}

// nameOf returns a handler's name in JSON config, such as "rewrite".
func nameOf(handler caddyhttp.MiddlewareHandler) string { return caddy.GetModuleName(handler) }

func isOurs(handler caddyhttp.MiddlewareHandler) bool {
	return packageOf(handler) == "github.com/caddy-tollgate/tollgate"
}

// IsPlugin reports whether a handler is neither Caddy's own nor ours. Such a handler may
// carry a request out by itself, as one that embeds PHP does.
func IsPlugin(handler caddyhttp.MiddlewareHandler) bool {
	return !isOurs(handler) && !strings.HasPrefix(packageOf(handler), "github.com/caddyserver/caddy/v2/")
}

func packageOf(v any) string { return reflect.Indirect(reflect.ValueOf(v)).Type().PkgPath() }
