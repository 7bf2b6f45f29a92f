package exchange

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

const (
	limitHeader     = "X-Ratelimit-Limit"
	remainingHeader = "X-Ratelimit-Remaining"
	resetHeader     = "X-Ratelimit-Reset"
)

// Limiter is the rules of one api_limit.
type Limiter struct {
	policy.Rule
	Cost                int64
	HideHeaders, Shadow bool
	// Lease is the lease of the rule's slots.
	Lease time.Duration
	// While the store fails, a request is counted on this node if Fallback is set. A request
	// that cannot be counted is refused, unless FailOpen is set.
	Fallback, FailOpen bool
}

// NeedAdmission gives the request its slots, and adds the spending of a limit to its needs. header is the
// response's header. value is the value of the rule's placeholder, if the rule counts by a placeholder.
func (x *Exchange) NeedAdmission(header http.Header, l *Limiter, value string) error {
	if !x.has(identified) {
		if l.By == policy.ByKey || l.By == policy.ByAccount {
			return x.RequireCaller("api_limit by " + string(l.By))
		}
		if l.NeedsCaller() {
			x.identity.tookForAnonymous = "api_limit"
		}
	}
	if x.Preflight() {
		return nil
	}
	party := policy.Party{Caller: &x.Caller, Plan: x.Plan, IP: x.ClientIP, Value: value}
	for _, wanted := range l.Slots(party) {
		if err := x.occupy(l, wanted); err != nil {
			return err
		}
	}
	subject, limits := l.Apply(party)
	cost := l.Cost - x.limits.spent(l.Name)
	if cost <= 0 || len(limits) == 0 {
		return nil
	}
	x.needs.admission = &admission{limiter: l, header: header, spend: limit.Spend{
		Counter:       limit.NewCounter(l.Name, subject),
		Limits:        limits,
		Cost:          cost,
		Owner:         x.Owner(),
		Expendable:    !x.Caller.Known(),
		ByPlaceholder: value != "",
	}}
	return nil
}

// confirmAdmission admits or refuses the request, by what the store has answered.
func (x *Exchange) confirmAdmission(a *admission, d limit.Decision, err error) error {
	l := a.limiter
	a.store = x.store()
	if err != nil && l.Fallback && isStoreError(err) {
		a.store = x.Node.Fallback
		d, err = a.store.Spend(&x.Budget, a.spend)
	}
	switch {
	case err != nil:
		return x.undecided(l, err)
	case !d.Allowed && x.onlyRecorded(l.Shadow, abuse.LimitRule(l.Name), "refuse"):
		return nil
	case !d.Allowed:
		x.interrupted = limited
		x.limits.showRefusal(a.header, d, l.HideHeaders)
		return problem.RateLimited(d.Limit.Requests, d.Limit.Window, d.Reset)
	}
	a.at = d.At
	x.limits.made = append(x.limits.made, a)
	x.enter(admitted)
	if !l.HideHeaders && !l.Shadow {
		x.limits.show(a.header, d)
	}
	return nil
}

// undecided returns what becomes of a request that a limiter could not count.
func (x *Exchange) undecided(l *Limiter, err error) error {
	failsOpen := l.FailOpen && isStoreError(err)
	if l.Shadow || failsOpen {
		return nil
	}
	x.interrupted = limited
	return AsRefusal(err)
}

// admission is what one rule spends on a request.
type admission struct {
	limiter *Limiter
	spend   limit.Spend
	// header is the response's header.
	header http.Header
	// Once the request is admitted, store and at say where and when it was counted.
	store limit.Store
	at    time.Time
}

// admissions is what every api_limit that a request has met has spent on it.
type admissions struct {
	made []*admission

	// tightest is what the response's headers describe, if shown is set.
	tightest limit.Decision
	shown    bool
}

func (as *admissions) spent(rule string) (cost int64) {
	for _, a := range as.made {
		if a.limiter.Name == rule {
			cost += a.spend.Cost
		}
	}
	return cost
}

func (as *admissions) takeBack(ctx context.Context) {
	for _, a := range as.made {
		_ = a.store.Unspend(ctx, a.spend, a.at) // on failure the window is only too cautious
	}
	as.made = nil
}

// show makes the headers describe d, unless they describe a tighter limit.
func (as *admissions) show(h http.Header, d limit.Decision) {
	if as.shown && !d.TighterThan(as.tightest) {
		return
	}
	as.tightest = d
	as.shown = true
	reset := time.Now().Add(d.Reset + time.Second - 1) // not from d.At, since the store's clock may be wrong
	h[limitHeader] = []string{strconv.FormatInt(d.Limit.Requests, 10)}
	h[remainingHeader] = []string{strconv.FormatInt(d.Remaining, 10)}
	h[resetHeader] = []string{strconv.FormatInt(reset.Unix(), 10)}
}

// showRefusal replaces the headers of earlier rules, which say that there is room.
func (as *admissions) showRefusal(h http.Header, d limit.Decision, hide bool) {
	if !hide {
		as.show(h, d)
		return
	}
	delete(h, limitHeader)
	delete(h, remainingHeader)
	delete(h, resetHeader)
}
