package tollgate

import (
	"net/http"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// inShadow reports whether a directive, whose own option is given, is in shadow mode.
func (a *App) inShadow(req *request, option bool) bool {
	return option || req.backend.shadow.Enabled(&req.budget, a.Shadow)
}

// shadowed reports whether an action is only to be recorded, and if so records it.
func (a *App) shadowed(req *request, r *http.Request, option bool, rule, action string) bool {
	if !a.inShadow(req, option) {
		return false
	}
	req.log("shadowed", rule)
	metrics.Shadowed.WithLabelValues(rule, action).Inc()
	req.backend.shadow.Note(abuse.ShadowEvent{
		Time: time.Now().UTC(), Rule: rule, Action: action,
		Account: req.account(), IP: a.clientIP(r), Method: r.Method, Path: shortPath(r), RequestID: req.id,
	})
	return true
}

// sanction carries out a guard's verdict, and returns the refusal, if it comes to one.
func (a *App) sanction(req *request, w http.ResponseWriter, r *http.Request, s *Sanctions, v abuse.Verdict) *problem.Problem {
	switch {
	case v.Refuse > 0 && !a.shadowed(req, r, s.Shadow, v.Rule, "refuse"):
		return problem.TemporarilyBlocked(v.Refuse)
	case v.Throttle && s.throttle() > 0 && !a.shadowed(req, r, s.Shadow, v.Rule, "throttle"):
		if r.ProtoMajor == 1 && r.ContentLength > 0 {
			abuse.ReadAhead(r) // until the body is read, the server does not notice the client leave
		}
		if !abuse.Throttled.Delay(r.Context().Done(), s.throttle()) {
			return problem.TemporarilyBlocked(s.throttle())
		}
		metrics.Throttled.WithLabelValues(v.Rule).Inc()
		w.Header().Set("Retry-After", strconv.FormatInt(problem.Seconds(s.throttle()), 10))
	}
	return nil
}
