package exchange

import (
	"net/http"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// seesFinances reports whether the caller may learn what its account has and owes. A publishable
// key is in a web page, so whoever presents such a key is a stranger to the account.
func (x *Exchange) seesFinances() bool { return x.Caller.Type != auth.Publishable }

// redact returns a refusal as the caller may see it.
func (x *Exchange) redact(p *problem.Problem) *problem.Problem {
	if !p.TellsOfFinances() || x.seesFinances() {
		return p
	}
	return p.WithoutFinances()
}

// hideFunds takes what the account has left out of a response, unless the caller may see its finances.
func (x *Exchange) hideFunds(h http.Header) {
	if !x.seesFinances() {
		delete(h, creditsHeader)
		delete(h, quotaHeader)
	}
}
