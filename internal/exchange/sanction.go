package exchange

import (
	"net/http"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// inShadow reports whether a directive is in shadow mode. option is the directive's own shadow option.
func (x *Exchange) inShadow(option bool) bool {
	return option || x.Node.Shadow.Enabled(&x.Budget, x.Settings.Shadow)
}

// onlyRecorded reports whether shadow mode holds an action back, and if so records it.
func (x *Exchange) onlyRecorded(option bool, rule, action string) bool {
	if !x.inShadow(option) {
		return false
	}
	x.Shadowed = rule
	metrics.Shadowed.WithLabelValues(rule, action).Inc()
	x.Node.Shadow.Note(abuse.ShadowEvent{
		Time:      time.Now().UTC(),
		Rule:      rule,
		Action:    action,
		Account:   x.Account(),
		IP:        x.ClientIP,
		Method:    x.Method,
		Path:      x.shortPath(),
		RequestID: x.ID,
	})
	return true
}

// sanction carries out a guard's verdict, and returns the refusal, if there is any.
func (x *Exchange) sanction(
	w http.ResponseWriter, r *http.Request, s *abuse.Sanctions, v abuse.Verdict,
) *problem.Problem {
	switch {
	case v.Refuse > 0 && !x.onlyRecorded(s.Shadow, v.Rule, "refuse"):
		return problem.TemporarilyBlocked(v.Refuse)
	case v.Throttle && s.Throttle > 0 && !x.onlyRecorded(s.Shadow, v.Rule, "throttle"):
		if r.ProtoMajor == 1 && r.ContentLength > 0 {
			abuse.ReadAhead(r) // until the body is read, the server does not notice the client leave
		}
		if !abuse.Throttled.Delay(x.Owner(), r.Context().Done(), s.Throttle) {
			return problem.TemporarilyBlocked(s.Throttle)
		}
		metrics.Throttled.WithLabelValues(v.Rule).Inc()
		w.Header().Set("Retry-After", strconv.FormatInt(problem.Seconds(s.Throttle), 10))
	}
	return nil
}
