package exchange

import (
	"cmp"
	"context"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/auth/credential"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

// guards is which guards have taken a request on. One with the shadow option is tried
// beside the others, and stands in for none.
type guards struct{ enforced, tried watch }

type watch struct {
	// guard is the one that counts a bad credential, unless this is a login.
	guard *abuse.Guard
	login bool
	// allowedIP exempts the request from both guards. timed is set once a scraper guard has seen it.
	allowedIP, timed bool
}

func (g *guards) of(s *abuse.Sanctions) *watch {
	if s.Shadow {
		return &g.tried
	}
	return &g.enforced
}

// Guard refuses a blocked caller, or else sends the request on. login is nil unless the
// request is for one of the guard's login routes.
func (x *Exchange) Guard(w http.ResponseWriter, r *http.Request, g *abuse.Guard, login *abuse.LoginRoute, next Next) error {
	watch := x.guards.of(&g.Sanctions)
	addr, _ := netip.ParseAddr(x.ClientIP) // there is none on a unix socket
	addr = addr.Unmap().WithZone("")
	if g.Allows(addr) {
		watch.allowedIP, x.guards.tried.allowedIP = true, true
		return next(w, r).Err
	}
	now, agent := time.Now(), r.UserAgent()
	if kind := cmp.Or(g.Blocked.Listed(addr, agent, now), x.Node.Blocks.Listed(addr, agent, now)); kind != "" &&
		!x.onlyRecorded(g.Shadow, "block_"+string(kind), "refuse") {
		return problem.Blocked
	}
	// A request's failure is counted once, by the first guard that knows it for a login.
	if login != nil && !watch.login && !isPreflight(r) {
		watch.login = true
		return x.logIn(w, r, g, login, next)
	}
	if watch.guard == nil && addr.IsValid() {
		// With a credential, api_auth decides: a good one is served from any address.
		if v := x.softBlock(g); v.Refuse <= 0 || x.presentsCredential(r) || isPreflight(r) {
			watch.guard = g
		} else if refusal := x.sanction(w, r, &g.Sanctions, v); refusal != nil {
			return refusal
		}
	}
	return next(w, r).Err
}

func (x *Exchange) presentsCredential(r *http.Request) bool {
	return len(r.Header["Authorization"]) > 0 || slices.ContainsFunc(x.Settings.Readers, func(reader *credential.Reader) bool {
		found, _ := reader.In(r, x.URL)
		return found.Value != ""
	})
}

func (x *Exchange) address(g *abuse.Guard) abuse.Suspect {
	return g.Suspect(abuse.IP, policy.Network(x.ClientIP))
}

func (x *Exchange) softBlock(g *abuse.Guard) abuse.Verdict {
	address := x.address(g)
	if left := x.Node.Blocks.BlockedFor(address.Target, time.Now()); left > 0 {
		return abuse.Verdict{Rule: address.Rule(), Refuse: left}
	}
	return abuse.Verdict{}
}

// screenAnonymous refuses a request with no caller, if its address is blocked.
func (x *Exchange) screenAnonymous(w http.ResponseWriter, r *http.Request) error {
	for _, g := range [...]*abuse.Guard{x.guards.tried.guard, x.guards.enforced.guard} {
		if g == nil {
			continue
		}
		if refusal := x.sanction(w, r, &g.Sanctions, x.softBlock(g)); refusal != nil {
			return refusal
		}
	}
	return nil
}

// countRefusal counts a bad credential, and returns the refusal to give for it.
func (x *Exchange) countRefusal(w http.ResponseWriter, r *http.Request, p *problem.Problem) *problem.Problem {
	if !p.IsBadCredential() {
		return p
	}
	for _, watch := range [...]watch{x.guards.tried, x.guards.enforced} {
		if g := watch.guard; g != nil && !watch.login {
			failures, address := x.Node.Failures(g, x.inShadow(g.Shadow)), x.address(g)
			v := failures.Judge(&x.Budget, address)
			if v.Refuse <= 0 {
				failures.Fail(&x.Budget, address)
			}
			p = cmp.Or(x.sanction(w, r, &g.Sanctions, v), p)
		}
	}
	x.identity.badCredential = true
	return p
}

func newBudget() context.Context { return new(store.Budget) }

// logIn sends a login on, once it has its turn, and counts its result.
func (x *Exchange) logIn(w http.ResponseWriter, r *http.Request, g *abuse.Guard, route *abuse.LoginRoute, next Next) error {
	var suspects []abuse.Suspect
	if address := x.address(g); address.Value != "" {
		suspects = append(suspects, address)
	}
	if user := route.Username.Read(r); user != "" {
		if x.Node.Blocks.BlockedFor(abuse.Target{Kind: abuse.User, Value: user}, time.Now()) > 0 && !x.onlyRecorded(g.Shadow, "block_user", "refuse") {
			return problem.Blocked
		}
		suspects = append(suspects, g.Suspect(abuse.User, user))
	}
	// It is throttled before it reserves, or good logins would queue behind its delay.
	failures := x.Node.Failures(g, x.inShadow(g.Shadow))
	failures.Owner = x.Owner()
	v := failures.Judge(&x.Budget, suspects...)
	if v.Refuse > 0 && failures.Shadow {
		v = abuse.Verdict{} // Begin gives it again
	}
	if refusal := x.sanction(w, r, &g.Sanctions, v); refusal != nil {
		return refusal
	}
	login, v := failures.Begin(&x.Budget, newBudget, r.Context().Done(), suspects...)
	if refusal := x.sanction(w, r, &g.Sanctions, v); refusal != nil {
		return refusal
	}
	if login == nil {
		return next(w, r).Err
	}
	// The status is read here, where no directive before the guard has changed it.
	front, client := &frontWriter{ResponseWriter: w, x: x}, r.Context()
	var result Result
	defer func() {
		login.End(newBudget(), x.loginResult(route, cmp.Or(front.status, result.Status), client.Err() != nil))
	}()
	result = next(front, r)
	return result.Err
}

func (x *Exchange) loginResult(route *abuse.LoginRoute, status int, clientLeft bool) abuse.Result {
	switch {
	case x.identity.badCredential:
		return abuse.Failed
	case x.interrupted == refused || x.interrupted == limited:
		return abuse.Passed
	case clientLeft && (status == 0 || status == httpstatus.ClientClosed):
		return abuse.Abandoned
	case status != 0 && route.Failures.Match(status):
		return abuse.Failed
	default:
		return abuse.Passed
	}
}

// CheckRhythm slows or refuses a caller whose requests come too regularly.
func (x *Exchange) CheckRhythm(w http.ResponseWriter, r *http.Request, g *abuse.ScraperGuard) *problem.Problem {
	watch := x.guards.of(&g.Sanctions)
	if watch.allowedIP || watch.timed || x.Preflight() {
		return nil
	}
	watch.timed = true
	return x.sanction(w, r, &g.Sanctions, x.judgeRhythm(g))
}

func (x *Exchange) judgeRhythm(g *abuse.ScraperGuard) abuse.Verdict {
	target := abuse.Target{Kind: abuse.Caller, Soft: true, Value: x.Caller.KeyID}
	switch {
	case !x.Caller.Known():
		target.Value = policy.Network(x.ClientIP)
	case target.Value == "":
		target = abuse.Person(x.Account(), x.Caller.Subject)
	}
	if left := x.Node.Blocks.BlockedFor(target, time.Now()); left > 0 {
		return abuse.Verdict{Rule: abuse.ScraperRule, Refuse: left}
	}
	counter := limit.NewCounter(g.Name, limit.Subject{Kind: abuse.ScraperRule, Value: target.Value})
	v := g.Metronome.Judge(x.beat(counter, g.Metronome.Samples+1))
	if v.Refuse > 0 && !x.inShadow(g.Shadow) {
		x.Node.Blocks.SoftBlock(&x.Budget, target, v.Refuse)
		x.beat(counter, 0)
	}
	return v
}

func (x *Exchange) beat(counter limit.Counter, keep int) []int64 {
	times, err := x.store().NoteRequest(&x.Budget, counter, keep)
	if err != nil {
		times, _ = x.Node.Rhythms.NoteRequest(&x.Budget, counter, keep) // which cannot fail
	}
	return times
}
