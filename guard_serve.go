package tollgate

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

// watch is which guards have taken a request on.
type watch struct {
	// guard is the api_guard that counts a bad credential, unless this is a login.
	guard *Guard
	login bool
	// allowedIP exempts the request from both guards. timed is set once a scraper guard has seen it.
	allowedIP, timed bool
}

func (req *request) watchOf(s *Sanctions) *watch {
	if s.Shadow {
		return &req.tried
	}
	return &req.enforced
}

func (h *Guard) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	watch := req.watchOf(&h.Sanctions)
	addr, _ := netip.ParseAddr(h.app.clientIP(r)) // there is none on a unix socket
	addr = addr.Unmap().WithZone("")
	if slices.ContainsFunc(h.allowed, func(p netip.Prefix) bool { return p.Contains(addr) }) {
		watch.allowedIP, req.tried.allowedIP = true, true
		return next.ServeHTTP(w, r)
	}
	now, agent := time.Now(), r.UserAgent()
	if kind := cmp.Or(h.blocked.Listed(addr, agent, now), req.backend.blocks.Listed(addr, agent, now)); kind != "" &&
		!h.app.shadowed(req, r, h.Shadow, "block_"+string(kind), "refuse") {
		return problem.Blocked
	}
	// A request's failure is counted once, by the first guard that knows it for a login.
	for _, login := range h.Logins {
		if match, _ := login.Paths.MatchWithError(r); match && !watch.login && !isPreflight(r) {
			watch.login = true
			return h.serveLogin(req, w, r, next, login)
		}
	}
	if watch.guard == nil && addr.IsValid() {
		watch.guard = h
		// With a credential, api_auth decides: a good one is served from any address.
		if v := h.softBlock(req, r); v.Refuse > 0 && !h.app.presentsCredential(r) && !isPreflight(r) {
			watch.guard = nil
			if refusal := h.app.sanction(req, w, r, &h.Sanctions, v); refusal != nil {
				return refusal
			}
		}
	}
	return next.ServeHTTP(w, r)
}

func (a *App) presentsCredential(r *http.Request) bool {
	return len(r.Header["Authorization"]) > 0 || slices.ContainsFunc(a.auths, func(h *Auth) bool {
		cred, _ := h.credentialIn(r)
		return cred.value != ""
	})
}

func (h *Guard) suspect(kind abuse.Kind, value string) abuse.Suspect {
	return abuse.Suspect{Target: abuse.Target{Kind: kind, Soft: true, Value: value}, Threshold: h.threshold(kind)}
}

func (h *Guard) address(r *http.Request) abuse.Suspect {
	return h.suspect(abuse.IP, policy.Network(h.app.clientIP(r)))
}

func (h *Guard) softBlock(req *request, r *http.Request) abuse.Verdict {
	address := h.address(r)
	if left := req.backend.blocks.Left(address.Target, time.Now()); left > 0 {
		return abuse.Verdict{Rule: address.Rule(), Refuse: left}
	}
	return abuse.Verdict{}
}

func (h *Guard) failures(b *backend, shadow bool) abuse.Failures {
	return abuse.Failures{Store: b.store, Fallback: b.fallback, List: b.blocks, Window: h.window(), BlockFor: h.blockFor(), Shadow: shadow}
}

// admitAnonymous is asked by api_auth about a request that passes with no caller.
func (req *request) admitAnonymous(w http.ResponseWriter, r *http.Request) (refusal *problem.Problem) {
	for _, h := range [...]*Guard{req.tried.guard, req.enforced.guard} {
		if h != nil {
			refusal = h.app.sanction(req, w, r, &h.Sanctions, h.softBlock(req, r))
		}
	}
	return refusal
}

// countRefusal is told by api_auth of each of its refusals, and returns the one to give.
func (req *request) countRefusal(w http.ResponseWriter, r *http.Request, p *problem.Problem) *problem.Problem {
	req.badCredential = p.IsBadCredential()
	for _, watch := range [...]watch{req.tried, req.enforced} {
		if h := watch.guard; h != nil && !watch.login && req.badCredential {
			failures, address := h.failures(req.backend, h.app.inShadow(req, h.Shadow)), h.address(r)
			v := failures.Judge(&req.budget, address)
			if v.Refuse <= 0 {
				failures.Fail(&req.budget, address)
			}
			p = cmp.Or(h.app.sanction(req, w, r, &h.Sanctions, v), p)
		}
	}
	return p
}

func newBudget() context.Context { return new(store.Budget) }

func (h *Guard) serveLogin(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler, config *LoginConfig) (err error) {
	var suspects []abuse.Suspect
	if address := h.address(r); address.Value != "" {
		suspects = append(suspects, address)
	}
	if user := config.username.Read(r); user != "" {
		if req.backend.blocks.Left(abuse.Target{Kind: abuse.User, Value: user}, time.Now()) > 0 && !h.app.shadowed(req, r, h.Shadow, "block_user", "refuse") {
			return problem.Blocked
		}
		suspects = append(suspects, h.suspect(abuse.User, user))
	}
	// It is throttled before it reserves, or good logins would queue behind its delay.
	failures := h.failures(req.backend, h.app.inShadow(req, h.Shadow))
	v := failures.Judge(&req.budget, suspects...)
	if v.Refuse > 0 && failures.Shadow {
		v = abuse.Verdict{} // Begin gives it again
	}
	if refusal := h.app.sanction(req, w, r, &h.Sanctions, v); refusal != nil {
		return refusal
	}
	login, v := failures.Begin(&req.budget, newBudget, r.Context().Done(), suspects...)
	if refusal := h.app.sanction(req, w, r, &h.Sanctions, v); refusal != nil {
		return refusal
	}
	watcher := &statusWatcher{ResponseWriterWrapper: caddyhttp.ResponseWriterWrapper{ResponseWriter: w}}
	if login != nil {
		client := r.Context()
		defer func() {
			failure, _ := errors.AsType[caddyhttp.HandlerError](err)
			login.End(newBudget(), config.result(req, cmp.Or(watcher.status, failure.StatusCode), client.Err() != nil))
		}()
	}
	return next.ServeHTTP(watcher, r)
}

func (c *LoginConfig) result(req *request, status int, clientLeft bool) abuse.Result {
	switch {
	case req.badCredential:
		return abuse.Failed
	case req.refused:
		return abuse.Passed
	case clientLeft && (status == 0 || status == statusClientClosedRequest):
		return abuse.Abandoned
	case status != 0 && c.failures.Match(status):
		return abuse.Failed
	default:
		return abuse.Passed
	}
}

// forgive clears the counts behind a soft block that has been lifted.
func (a *App) forgive(ctx context.Context, b *backend, t abuse.Target) {
	for _, h := range a.guards {
		h.failures(b, false).Forgive(ctx, h.suspect(t.Kind, t.Value))
	}
}

type statusWatcher struct {
	caddyhttp.ResponseWriterWrapper
	status int
}

func (w *statusWatcher) WriteHeader(status int) {
	if w.status == 0 && status >= http.StatusOK {
		w.status = status
	}
	w.ResponseWriter.WriteHeader(status)
}
