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

// guards says which guards have taken a request on. A guard with the shadow option runs
// beside the enforced guards, and stands in for none of them.
type guards struct{ enforced, shadow guardState }

type guardState struct {
	// guard is the guard that counts a bad credential, unless the request is a login.
	guard *abuse.Guard
	login bool
	// allowedIP exempts the request from the guard and from the scraper guard.
	allowedIP bool
	// rhythmChecked is set once a scraper guard has seen the request.
	rhythmChecked bool
}

func (g *guards) of(s *abuse.Sanctions) *guardState {
	if s.Shadow {
		return &g.shadow
	}
	return &g.enforced
}

// Guard refuses a blocked caller, or else sends the request on. login is nil unless the
// request is for one of the guard's login routes.
func (x *Exchange) Guard(
	w http.ResponseWriter, r *http.Request, g *abuse.Guard, login *abuse.LoginRoute, next Next,
) error {
	guarded := x.guards.of(&g.Sanctions)
	addr, _ := netip.ParseAddr(x.ClientIP) // there is none on a unix socket
	addr = addr.Unmap().WithZone("")
	if g.Allows(addr) {
		guarded.allowedIP = true
		x.guards.shadow.allowedIP = true
		return next(w, r).Err
	}
	now := time.Now()
	kind := cmp.Or(g.Blocked.Listed(addr, r.UserAgent(), now), x.Node.Blocks.Listed(addr, r.UserAgent(), now))
	if kind != "" && !x.onlyRecorded(g.Shadow, "block_"+string(kind), "refuse") {
		return problem.Blocked
	}
	// A request's failure is counted once, by the first guard that knows the request for a login.
	if login != nil && !guarded.login && !isPreflight(r) {
		guarded.login = true
		return x.logIn(w, r, g, login, next)
	}
	if guarded.guard == nil && addr.IsValid() {
		// With a credential, api_auth decides: a good credential is served from any address.
		v := x.judgeAddress(g)
		if v.Refuse <= 0 || x.presentsCredential(r) || isPreflight(r) {
			guarded.guard = g
		} else if refusal := x.sanction(w, r, &g.Sanctions, v); refusal != nil {
			return refusal
		}
	}
	return next(w, r).Err
}

func (x *Exchange) presentsCredential(r *http.Request) bool {
	if len(r.Header["Authorization"]) > 0 {
		return true
	}
	return slices.ContainsFunc(x.Settings.Readers, func(reader *credential.Reader) bool {
		found, _ := reader.In(r, x.URL)
		return found.Value != ""
	})
}

func (x *Exchange) address(g *abuse.Guard) abuse.Suspect {
	return g.Suspect(abuse.IP, policy.Network(x.ClientIP))
}

// judgeAddress returns a refusal for as long as the client's address is blocked for its failures.
func (x *Exchange) judgeAddress(g *abuse.Guard) abuse.Verdict {
	address := x.address(g)
	if remaining := x.Node.Blocks.BlockedFor(address.Target, time.Now()); remaining > 0 {
		return abuse.Verdict{Rule: address.Rule(), Refuse: remaining}
	}
	return abuse.Verdict{}
}

// screenAnonymous refuses a request with no caller, if its address is blocked.
func (x *Exchange) screenAnonymous(w http.ResponseWriter, r *http.Request) error {
	for _, g := range []*abuse.Guard{x.guards.shadow.guard, x.guards.enforced.guard} {
		if g == nil {
			continue
		}
		if refusal := x.sanction(w, r, &g.Sanctions, x.judgeAddress(g)); refusal != nil {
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
	for _, guarded := range []guardState{x.guards.shadow, x.guards.enforced} {
		g := guarded.guard
		if g == nil || guarded.login {
			continue
		}
		failures := x.Node.Failures(g, x.inShadow(g.Shadow))
		address := x.address(g)
		v := failures.Judge(&x.Budget, address)
		if v.Refuse <= 0 {
			failures.Fail(&x.Budget, address)
		}
		p = cmp.Or(x.sanction(w, r, &g.Sanctions, v), p)
	}
	x.identity.badCredential = true
	return p
}

func newBudget() context.Context { return new(store.Budget) }

// logIn sends a login on, once it has its turn, and counts its result.
func (x *Exchange) logIn(
	w http.ResponseWriter, r *http.Request, g *abuse.Guard, route *abuse.LoginRoute, next Next,
) error {
	var suspects []abuse.Suspect
	if address := x.address(g); address.Value != "" {
		suspects = append(suspects, address)
	}
	if user := route.Username.Read(r); user != "" {
		isBlocked := x.Node.Blocks.BlockedFor(abuse.Target{Kind: abuse.User, Value: user}, time.Now()) > 0
		if isBlocked && !x.onlyRecorded(g.Shadow, "block_user", "refuse") {
			return problem.Blocked
		}
		suspects = append(suspects, g.Suspect(abuse.User, user))
	}
	// The login is throttled before it takes its turn, or good logins would queue behind its delay.
	failures := x.Node.Failures(g, x.inShadow(g.Shadow))
	failures.Owner = x.Owner()
	v := failures.Judge(&x.Budget, suspects...)
	if v.Refuse > 0 && failures.Shadow {
		v = abuse.Verdict{} // Begin gives the verdict again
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
	front := &frontWriter{ResponseWriter: w, x: x}
	client := r.Context()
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
	case x.isRefused():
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
	guarded := x.guards.of(&g.Sanctions)
	if guarded.allowedIP || guarded.rhythmChecked || x.Preflight() {
		return nil
	}
	guarded.rhythmChecked = true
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
	if remaining := x.Node.Blocks.BlockedFor(target, time.Now()); remaining > 0 {
		return abuse.Verdict{Rule: abuse.ScraperRule, Refuse: remaining}
	}
	counter := limit.NewCounter(g.Name, limit.Subject{Kind: abuse.ScraperRule, Value: target.Value})
	v := g.Metronome.Judge(x.noteRequest(counter, g.Metronome.Samples+1))
	if v.Refuse > 0 && !x.inShadow(g.Shadow) {
		x.Node.Blocks.SoftBlock(&x.Budget, target, v.Refuse)
		x.noteRequest(counter, 0) // the caller starts afresh after the block
	}
	return v
}

func (x *Exchange) noteRequest(counter limit.Counter, keep int) []int64 {
	times, err := x.store().NoteRequest(&x.Budget, counter, keep)
	if err != nil {
		times, _ = x.Node.Rhythms.NoteRequest(&x.Budget, counter, keep) // which cannot fail
	}
	return times
}
