package tollgate

import (
	"net/http"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/caddyconf/routes"
	"github.com/caddy-tollgate/tollgate/internal/exchange"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// followed is a handler that is told which handlers come after it.
type followed interface{ setFollowers(routes.Followers) }

func (d *directive) setFollowers(followers routes.Followers) { d.followers = followers }

// proceed passes the request on. If the next handler may add to the request's needs, it is left to that handler
// to reserve all the needs, so that they share one call to the store. Otherwise the needs are reserved now.
func (d *directive) proceed(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if last := req.LastNeed(); last == exchange.NoNeed || d.nextMayAddTo(last, r) {
		return next.ServeHTTP(w, r)
	}
	return req.Reserve(w, r, req.then(next))
}

// nextMayAddTo reports whether the next handler is one of ours whose need can follow the last need.
func (d *directive) nextMayAddTo(last exchange.Need, r *http.Request) bool {
	// A route that is given a limit's refusal must find the request untouched.
	if last == exchange.Admission && (d.app.format == problem.Caddy || d.app.intercepts) {
		return false
	}
	next, _ := d.followers.Next(r)
	switch next := next.(type) {
	case *Billing, *Idempotency:
		return last == exchange.Admission
	case *Meter:
		// A meter of tokens reads the body, which a claim gives back only once it is decided.
		return last == exchange.Admission || next.rules.Tokens == nil
	default:
		return false
	}
}
