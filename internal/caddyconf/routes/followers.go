package routes

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Followers are the handlers after a given handler, for as far as it can be told in advance
// which of them a request will meet.
type Followers []follower

type follower struct {
	handler  caddyhttp.MiddlewareHandler
	matchers caddyhttp.MatcherSets
}

// Next returns the first follower that r would meet now, or nil if that is not known, and the followers after it.
func (fs Followers) Next(r *http.Request) (caddyhttp.MiddlewareHandler, Followers) {
	for i, f := range fs {
		if matches, err := f.matchers.AnyMatchWithError(r); err != nil {
			break
		} else if matches {
			return f.handler, fs[i+1:]
		}
	}
	return nil, nil
}

// FollowersIn returns the followers of each handler of a provisioned server.
func FollowersIn(srv *caddyhttp.Server) map[caddyhttp.MiddlewareHandler]Followers {
	all := make(map[caddyhttp.MiddlewareHandler]Followers)
	for _, routes := range routeLists(srv) {
		var later Followers
		for _, route := range slices.Backward(routes) {
			if route.Terminal {
				later = nil
			}
			later = addRoute(all, route, later)
		}
	}
	return all
}

// addRoute notes the followers of a route's handlers, and returns the followers of the route before it.
func addRoute(all map[caddyhttp.MiddlewareHandler]Followers, route caddyhttp.Route, later Followers) Followers {
	var inside, outside Followers
	for _, handler := range route.Handlers {
		inside = append(inside, follower{handler, nil})
		outside = append(outside, follower{handler, route.MatcherSets})
	}
	for i, handler := range route.Handlers {
		if isOurs(handler) {
			all[handler] = slices.Concat(inside[i+1:], later)
		}
	}
	if route.Group != "" || route.Terminal || !isForeseeable(route.MatcherSets) {
		return nil
	}
	const maxFollowers = 64
	later = append(outside, later...)
	return later[:min(len(later), maxFollowers)]
}

// isForeseeable reports whether matchers have no effects, and go by nothing that our directives change.
func isForeseeable(sets caddyhttp.MatcherSets) bool {
	return !slices.ContainsFunc(slices.Concat(sets...), func(matcher any) bool {
		switch m := matcher.(type) {
		case *caddyhttp.MatchMethod:
			return false
		case *caddyhttp.MatchPath:
			return strings.Contains(strings.Join(*m, ""), "{")
		case *caddyhttp.MatchNot:
			return !isForeseeable(m.MatcherSets)
		default:
			return true
		}
	})
}

// OnlyPassesOn reports whether a handler, which may be nil, never carries a request out, runs
// no routes of its own, and leaves the method and the path as they are.
func OnlyPassesOn(handler caddyhttp.MiddlewareHandler) bool {
	return handler != nil && slices.Contains([]string{
		"api_auth", "api_require", "api_guard", "api_scraper_guard", "api_limit", "api_billing",
		"api_idempotency", "api_meter",
		"encode", "headers", "log_append", "map", "push", "request_body", "templates", "tracing", "vars",
	}, nameOf(handler))
}
